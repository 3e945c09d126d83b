/* The flight kernels' algorithms in fixed-size C. Rows are padded to whole, aligned vectors, and scratch is local,
 * so it can stay in registers. Each `run_*` repeats a step over CASES prepared inputs, as its twin in kernel_cases.py does. */
#include <math.h>
#include <string.h>

enum { CASES = 64, N = 7 };
#define INLINE static inline __attribute__((always_inline))
#define EACH(i, from, to) _Pragma("GCC unroll 16") for (int i = from; i < to; i++)

typedef double quad __attribute__((vector_size(32)));
typedef struct {
    quad low, high;
} row;

INLINE row scaled(double factor, row a) { return (row){factor * a.low, factor * a.high}; }
INLINE row plus(row a, double factor, row b) { return (row){a.low + factor * b.low, a.high + factor * b.high}; }
INLINE double sum(quad a) { return (a[0] + a[2]) + (a[1] + a[3]); }
INLINE double dot(row a, row b) { return sum(a.low * b.low + a.high * b.high); }

INLINE void pad(int rows, int columns, row *to, const double *from) {
    memset(to, 0, rows * sizeof *to);
    for (int i = 0; i < rows; i++) memcpy(to + i, from + i * columns, columns * sizeof *from);
}

INLINE void unpad(int rows, int columns, double *to, const row *from) {
    for (int i = 0; i < rows; i++) memcpy(to + i * columns, from + i, columns * sizeof *to);
}

/* Potter's step, given f = S' h and the innovation variance. Adds P h times `step` to x. */
INLINE void shrink_root(int n, row *restrict S, row f, double variance, double total, double step, double *restrict x) {
    double shrink = -1.0 / (total + sqrt(total * variance));
    EACH(i, 0, n) {
        double spread = dot(S[i], f);
        S[i] = plus(S[i], shrink * spread, f);
        x[i] += spread * step;
    }
}

INLINE int potter(double *restrict x, row *restrict S, const double *restrict h, double residual, double variance) {
    row f = scaled(h[0], S[0]);
    EACH(i, 1, N) f = plus(f, h[i], S[i]);
    double total = variance + dot(f, f);
    if (!isfinite(total) || !isfinite(residual) || total <= 0 || variance <= 0) return 0;
    shrink_root(N, S, f, variance, total, residual / total, x);
    return 1;
}

struct potter_case {
    double x[N], root[N][N], first[N][N], rows[CASES][N], residuals[CASES], variance;
};

void run_potter(struct potter_case *m, long rounds) {
    row first[N], root[N];
    pad(N, N, first, *m->first);
    for (long r = 0; r < rounds; r++) {
        memcpy(root, first, sizeof root);
        for (int k = 0; k < CASES; k++) potter(m->x, root, m->rows[k], m->residuals[k], m->variance);
    }
    unpad(N, N, *m->root, root);
}

enum { PHI, PSI, THETA, TAU, XI, MOMENTUM, EDDY };

struct model {
    double inertia, inertia_ratio, dipole, field_strength, field_offset, cos_inclination, sin_inclination, orbit_rate;
    unsigned char dipole_is_state, ratio_is_state;
};

INLINE void spinner_rate(const struct model *p, double t, const double *restrict x, const row *restrict M,
                         double *restrict rate, row *restrict D) {
    double s = sin(x[THETA]), c = cos(x[THETA]), st = sin(x[TAU]), ct = cos(x[TAU]), sx = sin(x[XI]), cx = cos(x[XI]);
    double sn = sin(p->orbit_rate * t), cn = cos(p->orbit_rate * t), uz = sn * p->sin_inclination;
    double fx = 2 * uz * cn * p->field_strength, fy = 2 * uz * sn * p->cos_inclination * p->field_strength;
    double fz = (p->field_offset - 1 + 2 * uz * uz) * p->field_strength, along = fx * cx + fy * sx;
    double bx = ct * along - st * fz, by = fy * cx - fx * sx, bz = st * along + ct * fz;
    double r = x[MOMENTUM], K = x[EDDY], b = p->inertia_ratio - 1, iL = 1 / p->inertia, ir = 1 / r, ist = 1 / st;
    double drag = (1 + b * c * c) * iL, e = K * drag, m = p->dipole * ir, across = bx * bx + by * by;
    double cone = 0.5 * s * c * iL, energy = across + 2 * bz * bz, xi_rate = (e * by * bz + m * bx * c) * ist;
    rate[PHI] = r * iL + m * bz * c - ct * xi_rate;
    rate[PSI] = b * r * c * iL - m * bz;
    rate[THETA] = b * K * cone * energy;
    rate[TAU] = e * bx * bz - m * by * c;
    rate[XI] = xi_rate;
    rate[MOMENTUM] = -r * e * across;
    rate[EDDY] = 0;

    /* The Jacobian is zero but for its columns from theta on. */
    double e_theta = -2 * K * b * c * s * iL, m_r = -m * ir;
    double bx_xi = by * ct, by_xi = -(bx * ct + bz * st), bz_xi = by * st;
    double g[5] = {
        ist * (e_theta * by * bz - m * bx * s), ist * (e * by * bx - m * c * bz - xi_rate * ct),
        ist * (e * (by_xi * bz + by * bz_xi) + m * c * bx_xi), ist * m_r * c * bx, ist * drag * by * bz};
    double G[6][5] = {
        {-m * bz * s - ct * g[0], m * c * bx - ct * g[1] + st * xi_rate, m * c * bz_xi - ct * g[2],
         iL + m_r * c * bz - ct * g[3], -ct * g[4]},
        {-b * r * s * iL, -m * bx, -m * bz_xi, b * c * iL - m_r * bz, 0},
        {0.5 * b * K * (c * c - s * s) * iL * energy, 2 * b * K * cone * bz * bx, 2 * b * K * cone * bz * bz_xi, 0,
         b * cone * energy},
        {e_theta * bx * bz + m * by * s, e * (bx * bx - bz * bz), e * (bx_xi * bz + bx * bz_xi) - m * c * by_xi,
         -m_r * c * by, drag * bx * bz},
        {g[0], g[1], g[2], g[3], g[4]},
        {-r * e_theta * across, 2 * r * e * bz * bx, 2 * r * e * bz * bz_xi, -e * across, -r * drag * across}};
    EACH(i, 0, 6) {
        D[i] = scaled(G[i][0], M[THETA]);
        EACH(k, 1, 5) D[i] = plus(D[i], G[i][k], M[THETA + k]);
    }
    D[EDDY] = (row){0};
}

INLINE void rk4(const struct model *p, double t, double dt, double *restrict x, row *restrict M) {
    static const double node[] = {0, 0.5, 0.5, 1, 0}, weight[] = {1.0 / 6, 1.0 / 3, 1.0 / 3, 1.0 / 6};
    double xs[N], xr[N], xt[N] = {0};
    row Ms[N], Mr[N], Mt[N] = {0};
    memcpy(xs, x, sizeof xs);
    memcpy(Ms, M, sizeof Ms);
    for (int s = 0; s < 4; s++) {
        spinner_rate(p, t + node[s] * dt, xs, Ms, xr, Mr);
        double reach = node[s + 1] * dt;
        EACH(i, 0, N) xt[i] += weight[s] * xr[i], xs[i] = x[i] + reach * xr[i];
        EACH(i, 0, N) Mt[i] = plus(Mt[i], weight[s], Mr[i]), Ms[i] = plus(M[i], reach, Mr[i]);
    }
    EACH(i, 0, N) x[i] += dt * xt[i], M[i] = plus(M[i], dt, Mt[i]);
}

struct rk4_case {
    struct model model;
    double x[N], matrix[N * N], first_x[N], first[N * N], dt;
};

void run_rk4(struct rk4_case *m, long rounds) {
    row first[N], matrix[N];
    pad(N, N, first, m->first);
    for (long r = 0; r < rounds; r++) {
        memcpy(m->x, m->first_x, sizeof m->x);
        memcpy(matrix, first, sizeof matrix);
        for (int k = 0; k < CASES; k++) rk4(&m->model, k * m->dt, m->dt, m->x, matrix);
    }
    unpad(N, N, m->matrix, matrix);
}

INLINE double dot12(const quad *a, const quad *b) { return sum(a[0] * b[0] + a[1] * b[1] + a[2] * b[2]); }

/* Modified Gram-Schmidt on the rows of `wide`. */
INLINE void triangularise(row *restrict S, quad wide[restrict 6][3]) {
    double L[6][6] = {{0}};
    EACH(k, 0, 6) {
        double square = dot12(wide[k], wide[k]), share = square > 0 ? 1 / square : 0, length = sqrt(square);
        L[k][k] = length;
        EACH(i, k + 1, 6) {
            double along = dot12(wide[i], wide[k]) * share;
            L[i][k] = along * length;
            EACH(c, 0, 3) wide[i][c] -= along * wide[k][c];
        }
    }
    EACH(i, 0, 6) S[i] = (row){{L[i][0], L[i][1], L[i][2], L[i][3]}, {L[i][4], L[i][5]}};
}

INLINE void mekf_predict(row *restrict S, const double *v, double dt, const double *noise, double walk) {
    double x = v[0], y = v[1], z = v[2], n2 = x * x + y * y + z * z, a, b;
    if (n2 < 0.01) {
        a = 1.0 / 2 + n2 * (-1.0 / 24 + n2 * (1.0 / 720 + n2 * (-1.0 / 40320)));
        b = 1.0 / 6 + n2 * (-1.0 / 120 + n2 * (1.0 / 5040 + n2 * (-1.0 / 362880)));
    } else {
        double n = sqrt(n2);
        a = (1 - cos(n)) / n2, b = (n - sin(n)) / (n2 * n);
    }
    double cross[3][3] = {{0, -z, y}, {z, 0, -x}, {-y, x, 0}}, sinc = 1 - b * n2;
    quad wide[6][3];
    double rate_noise = walk * sqrt(dt), spread = rate_noise * rate_noise * dt * dt / 12;
    EACH(i, 0, 3) {
        row carried = {0};
        double added[2][6] = {{0}};
        EACH(k, 0, 3) {
            double square = v[i] * v[k] - (i == k ? n2 : 0);
            carried = plus(carried, (i == k) - sinc * cross[i][k] + a * square, S[k]);
            carried = plus(carried, -dt * ((i == k) - a * cross[i][k] + b * square), S[3 + k]);
        }
        added[0][i] = sqrt(noise[i] * dt + spread);
        added[0][3 + i] = -0.5 * dt * rate_noise;
        added[1][3 + i] = rate_noise;
        EACH(half, 0, 2) {
            row left = half ? S[3 + i] : carried;
            const double *right = added[half];
            quad *to = wide[3 * half + i];
            to[0] = left.low;
            to[1] = (quad){left.high[0], left.high[1], right[0], right[1]};
            to[2] = (quad){right[2], right[3], right[4], right[5]};
        }
    }
    triangularise(S, wide);
}

INLINE int mekf_update(row *restrict S, const double rows[3][3], const double *residual, const double *variance,
                       double gate, double *restrict x) {
    row saved[6];
    double square = 0;
    memcpy(saved, S, sizeof saved);
    memset(x, 0, 6 * sizeof *x);
    for (int axis = 0; axis < 3; axis++) {
        const double *h = rows[axis];
        row f = plus(plus(scaled(h[0], S[0]), h[1], S[1]), h[2], S[2]);
        double total = variance[axis] + dot(f, f);
        double innovation = residual[axis] - (h[0] * x[0] + h[1] * x[1] + h[2] * x[2]), weighted = innovation / total;
        shrink_root(6, S, f, variance[axis], total, weighted, x);
        square += innovation * weighted;
    }
    if (square <= gate * gate) return 1;
    memcpy(S, saved, sizeof saved);
    return 0;
}

struct mekf_case {
    double x[6], root[6][6], first[6][6], turns[CASES][3], rows[CASES][2][3][3], residuals[CASES][2][3];
    double variance[3], noise[3], walk, dt, gate;
};

void run_mekf(struct mekf_case *m, long rounds) {
    row first[6], root[6];
    pad(6, 6, first, *m->first);
    for (long r = 0; r < rounds; r++) {
        memcpy(root, first, sizeof root);
        for (int k = 0; k < CASES; k++) {
            mekf_predict(root, m->turns[k], m->dt, m->noise, m->walk);
            for (int sensor = 0; sensor < 2; sensor++) {
                double correction[6];
                if (mekf_update(root, m->rows[k][sensor], m->residuals[k][sensor], m->variance, m->gate, correction))
                    for (int i = 0; i < 6; i++) m->x[i] += correction[i];
            }
        }
    }
    unpad(6, 6, *m->root, root);
}

/* Leaves the reciprocals of the diagonal in `inverse`, so that the solves need no division. */
INLINE int cholesky(int n, double L[n][n], const double A[n][n], double *restrict inverse) {
#pragma GCC unroll 6
    for (int j = 0; j < n; j++) {
        double pivot = A[j][j];
        for (int k = 0; k < j; k++) pivot -= L[j][k] * L[j][k];
        if (!(pivot > 0)) return 0;
        inverse[j] = 1 / sqrt(pivot);
#pragma GCC unroll 6
        for (int i = j + 1; i < n; i++) {
            double sum = A[i][j];
            for (int k = 0; k < j; k++) sum -= L[i][k] * L[j][k];
            L[i][j] = sum * inverse[j];
        }
    }
    return 1;
}

INLINE int predictive(const double S[6][3], const double R[6][6], const double W[3][3], const double *e, double *restrict d) {
    double L[6][6], normal[3][3], inverse[6], y[3];
    quad white[6];
    if (!cholesky(6, L, R, inverse)) return 0;
    EACH(i, 0, 6) {
        quad row = {S[i][0], S[i][1], S[i][2], e[i]};
        EACH(k, 0, i) row -= L[i][k] * white[k];
        white[i] = row * inverse[i];
    }
    EACH(a, 0, 3) {
        quad sums = white[0][a] * white[0];
        EACH(i, 1, 6) sums += white[i][a] * white[i];
        y[a] = sums[3];
        EACH(b, 0, a + 1) normal[a][b] = W[a][b] + sums[b];
    }
    if (!cholesky(3, normal, normal, inverse)) return 0;
    for (int i = 0; i < 3; i++) {
        for (int k = 0; k < i; k++) y[i] -= normal[i][k] * y[k];
        y[i] *= inverse[i];
    }
    for (int i = 2; i >= 0; i--) {
        for (int k = i + 1; k < 3; k++) y[i] -= normal[k][i] * y[k];
        y[i] *= inverse[i];
    }
    if (!isfinite(y[0] + y[1] + y[2])) return 0;
    memcpy(d, y, sizeof y);
    return 1;
}

struct predictive_case {
    double x[CASES][3], sensitivities[CASES][6][3], covariances[CASES][6][6], residuals[CASES][6], weight[3][3];
};

void run_predictive(struct predictive_case *m, long rounds) {
    for (long r = 0; r < rounds; r++) {
        for (int k = 0; k < CASES; k++) predictive(m->sensitivities[k], m->covariances[k], m->weight, m->residuals[k], m->x[k]);
        /* Every round computes the same thing, and the compiler must not notice. */
        __asm__ volatile("" ::: "memory");
    }
}
