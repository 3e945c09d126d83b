/* The flight kernels' algorithms in plain, fixed-size C. Scratch is local, so it can stay in registers.
 * Each `run_*` repeats a step over CASES prepared inputs, as its twin in kernel_cases.py does. */
#include <math.h>
#include <string.h>

enum { CASES = 64, N = 7 };
#define INLINE static inline __attribute__((always_inline))

/* Potter's step, given f = S' h and the innovation variance. Leaves P h in `spread`. */
INLINE void shrink_root(int n, double S[restrict n][n], const double *restrict f, double variance, double total,
                        double *restrict spread) {
    double shrink = 1.0 / (total + sqrt(total * variance));
    for (int i = 0; i < n; i++) {
        double even = S[i][0] * f[0], odd = S[i][1] * f[1];
        for (int j = 2; j < n; j += 2) even += S[i][j] * f[j];
        for (int j = 3; j < n; j += 2) odd += S[i][j] * f[j];
        spread[i] = even + odd;
    }
    for (int i = 0; i < n; i++)
#pragma GCC unroll 1
        for (int j = 0; j < n; j++) S[i][j] -= shrink * spread[i] * f[j];
}

INLINE int potter(double *restrict x, double S[restrict N][N], const double *restrict h, double residual, double variance) {
    double f[N], spread[N], total = variance;
    for (int j = 0; j < N; j++) f[j] = S[0][j] * h[0];
    for (int i = 1; i < N; i++)
        for (int j = 0; j < N; j++) f[j] += S[i][j] * h[i];
    for (int j = 0; j < N; j++) total += f[j] * f[j];
    if (!isfinite(total) || !isfinite(residual) || total <= 0 || variance <= 0) return 0;
    shrink_root(N, S, f, variance, total, spread);
    double step = residual / total;
    for (int i = 0; i < N; i++) x[i] += spread[i] * step;
    return 1;
}

struct potter_case {
    double x[N], root[N][N], first[N][N], rows[CASES][N], residuals[CASES], variance;
};

void run_potter(struct potter_case *m, long rounds) {
    for (long r = 0; r < rounds; r++) {
        memcpy(m->root, m->first, sizeof m->root);
        for (int k = 0; k < CASES; k++) potter(m->x, m->root, m->rows[k], m->residuals[k], m->variance);
    }
}

enum { PHI, PSI, THETA, TAU, XI, MOMENTUM, EDDY };

struct model {
    double inertia, inertia_ratio, dipole, field_strength, field_offset, cos_inclination, sin_inclination, orbit_rate;
    unsigned char dipole_is_state, ratio_is_state;
};

INLINE void spinner_rate(const struct model *p, double t, const double *restrict x, const double M[restrict N][N],
                         double *restrict rate, double D[restrict N][N]) {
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
    for (int i = 0; i < 6; i++)
        for (int j = 0; j < N; j++)
            D[i][j] = G[i][0] * M[THETA][j] + G[i][1] * M[TAU][j] + G[i][2] * M[XI][j] + G[i][3] * M[MOMENTUM][j] +
                      G[i][4] * M[EDDY][j];
    for (int j = 0; j < N; j++) D[EDDY][j] = 0;
}

INLINE void rk4(const struct model *p, double t, double dt, double *restrict x, double *restrict M) {
    static const double node[] = {0, 0.5, 0.5, 1, 0}, weight[] = {1.0 / 6, 1.0 / 3, 1.0 / 3, 1.0 / 6};
    double xs[N], xr[N], xt[N] = {0}, Ms[N * N], Mr[N * N], Mt[N * N] = {0};
    memcpy(xs, x, sizeof xs);
    memcpy(Ms, M, sizeof Ms);
    for (int s = 0; s < 4; s++) {
        spinner_rate(p, t + node[s] * dt, xs, (const double(*)[N])Ms, xr, (double(*)[N])Mr);
        double reach = node[s + 1] * dt;
        for (int i = 0; i < N; i++) xt[i] += weight[s] * xr[i], xs[i] = x[i] + reach * xr[i];
        for (int i = 0; i < N * N; i++) Mt[i] += weight[s] * Mr[i], Ms[i] = M[i] + reach * Mr[i];
    }
    for (int i = 0; i < N; i++) x[i] += dt * xt[i];
    for (int i = 0; i < N * N; i++) M[i] += dt * Mt[i];
}

struct rk4_case {
    struct model model;
    double x[N], matrix[N * N], first_x[N], first[N * N], dt;
};

void run_rk4(struct rk4_case *m, long rounds) {
    for (long r = 0; r < rounds; r++) {
        memcpy(m->x, m->first_x, sizeof m->x);
        memcpy(m->matrix, m->first, sizeof m->matrix);
        for (int k = 0; k < CASES; k++) rk4(&m->model, k * m->dt, m->dt, m->x, m->matrix);
    }
}

/* Four partial sums, so that the compiler may use vectors without reordering the arithmetic. */
INLINE double dot12(const double *a, const double *b) {
    double s[4];
#pragma GCC unroll 1
    for (int j = 0; j < 4; j++) s[j] = a[j] * b[j] + a[4 + j] * b[4 + j] + a[8 + j] * b[8 + j];
    return (s[0] + s[2]) + (s[1] + s[3]);
}

/* Modified Gram-Schmidt on the rows of `wide`. */
INLINE void triangularise(double S[restrict 6][6], double wide[restrict 6][12]) {
#pragma GCC unroll 6
    for (int k = 0; k < 6; k++) {
        double square = dot12(wide[k], wide[k]), share = square > 0 ? 1 / square : 0, length = sqrt(square);
        S[k][k] = length;
#pragma GCC unroll 5
        for (int i = k + 1; i < 6; i++) {
            double along = dot12(wide[i], wide[k]) * share;
            S[i][k] = along * length, S[k][i] = 0;
#pragma GCC unroll 1
            for (int c = 0; c < 12; c++) wide[i][c] -= along * wide[k][c];
        }
    }
}

INLINE void mekf_predict(double S[restrict 6][6], const double *v, double dt, const double *noise, double walk) {
    double x = v[0], y = v[1], z = v[2], n2 = x * x + y * y + z * z, a, b;
    if (n2 < 0.01) {
        a = 1.0 / 2 + n2 * (-1.0 / 24 + n2 * (1.0 / 720 + n2 * (-1.0 / 40320)));
        b = 1.0 / 6 + n2 * (-1.0 / 120 + n2 * (1.0 / 5040 + n2 * (-1.0 / 362880)));
    } else {
        double n = sqrt(n2);
        a = (1 - cos(n)) / n2, b = (n - sin(n)) / (n2 * n);
    }
    double cross[3][3] = {{0, -z, y}, {z, 0, -x}, {-y, x, 0}}, sinc = 1 - b * n2, wide[6][12] = {{0}};
    double rate_noise = walk * sqrt(dt), spread = rate_noise * rate_noise * dt * dt / 12;
    for (int i = 0; i < 3; i++) {
        double A[3], G[3];
        for (int k = 0; k < 3; k++) {
            double square = v[i] * v[k] - (i == k ? n2 : 0);
            A[k] = (i == k) - sinc * cross[i][k] + a * square;
            G[k] = -dt * ((i == k) - a * cross[i][k] + b * square);
        }
        for (int j = 0; j < 6; j++) {
            wide[i][j] = A[0] * S[0][j] + A[1] * S[1][j] + A[2] * S[2][j] + G[0] * S[3][j] + G[1] * S[4][j] + G[2] * S[5][j];
            wide[3 + i][j] = S[3 + i][j];
        }
        wide[i][6 + i] = sqrt(noise[i] * dt + spread);
        wide[i][9 + i] = -0.5 * dt * rate_noise;
        wide[3 + i][9 + i] = rate_noise;
    }
    triangularise(S, wide);
}

INLINE int mekf_update(double S[restrict 6][6], const double rows[3][3], const double *residual, const double *variance,
                       double gate, double *restrict x) {
    double saved[6][6], square = 0;
    memcpy(saved, S, sizeof saved);
    memset(x, 0, 6 * sizeof *x);
    for (int axis = 0; axis < 3; axis++) {
        const double *h = rows[axis];
        double f[6], spread[6], total = variance[axis];
        for (int j = 0; j < 6; j++) f[j] = h[0] * S[0][j] + h[1] * S[1][j] + h[2] * S[2][j];
        for (int j = 0; j < 6; j++) total += f[j] * f[j];
        double innovation = residual[axis] - (h[0] * x[0] + h[1] * x[1] + h[2] * x[2]), weighted = innovation / total;
        shrink_root(6, S, f, variance[axis], total, spread);
        for (int i = 0; i < 6; i++) x[i] += spread[i] * weighted;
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
    for (long r = 0; r < rounds; r++) {
        memcpy(m->root, m->first, sizeof m->root);
        for (int k = 0; k < CASES; k++) {
            mekf_predict(m->root, m->turns[k], m->dt, m->noise, m->walk);
            for (int sensor = 0; sensor < 2; sensor++) {
                double correction[6];
                if (mekf_update(m->root, m->rows[k][sensor], m->residuals[k][sensor], m->variance, m->gate, correction))
                    for (int i = 0; i < 6; i++) m->x[i] += correction[i];
            }
        }
    }
}

/* Leaves the reciprocals of the diagonal in `inverse`, so that the solves need no division. */
INLINE int cholesky(int n, double L[restrict n][n], double *restrict inverse) {
#pragma GCC unroll 6
    for (int j = 0; j < n; j++) {
        double pivot = L[j][j];
        for (int k = 0; k < j; k++) pivot -= L[j][k] * L[j][k];
        if (!(pivot > 0)) return 0;
        inverse[j] = 1 / sqrt(pivot);
#pragma GCC unroll 6
        for (int i = j + 1; i < n; i++) {
            double sum = L[i][j];
            for (int k = 0; k < j; k++) sum -= L[i][k] * L[j][k];
            L[i][j] = sum * inverse[j];
        }
    }
    return 1;
}

INLINE int predictive(const double S[6][3], const double R[6][6], const double W[3][3], const double *e, double *restrict d) {
    double L[6][6], white[6][4], normal[3][3], inverse[6], y[3] = {0};
    memcpy(L, R, sizeof L);
    memcpy(normal, W, sizeof normal);
    if (!cholesky(6, L, inverse)) return 0;
#pragma GCC unroll 6
    for (int i = 0; i < 6; i++) {
        double row[4] = {S[i][0], S[i][1], S[i][2], e[i]};
        for (int k = 0; k < i; k++)
            for (int j = 0; j < 4; j++) row[j] -= L[i][k] * white[k][j];
        for (int j = 0; j < 4; j++) white[i][j] = row[j] * inverse[i];
        for (int a = 0; a < 3; a++) {
            y[a] += white[i][a] * white[i][3];
            for (int b = 0; b <= a; b++) normal[a][b] += white[i][a] * white[i][b];
        }
    }
    if (!cholesky(3, normal, inverse)) return 0;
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
