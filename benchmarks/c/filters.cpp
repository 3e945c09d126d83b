// examples/mekf.py and examples/textbook/calibrating.py in fixed-size Eigen, statement for statement.
// Each inverts its 3 x 3 matrix once and in closed form, which is Eigen's quickest way.
#include <Eigen/Dense>
#include <cmath>

using namespace Eigen;
template <int Rows, int Columns = Rows> using Mat = Matrix<double, Rows, Columns>;

namespace {

constexpr double GYRO_NOISE = 5e-5, BIAS_WALK = 1e-6, BIAS_SIGMA = 3e-3, MATRIX_SIGMA = 2e-3;

struct Case {
    double rate[3], measured[3], reference[3], covariance[9], dt;
};

Matrix3d hat(const Vector3d &v) { return Matrix3d{{0, -v.z(), v.y()}, {v.z(), 0, -v.x()}, {-v.y(), v.x(), 0}}; }

Quaterniond step_of(const Vector3d &angles) {
    const double angle = angles.norm();
    const Vector3d v = angles * (angle < 1e-9 ? 0.5 : std::sin(angle / 2) / angle);
    return {std::cos(angle / 2), v.x(), v.y(), v.z()};
}

template <int N> struct Filter {
    Quaterniond q = Quaterniond::Identity();
    Mat<N - 3, 1> x = Mat<N - 3, 1>::Zero();
    Mat<N> P = Mat<N>::Zero();

    Filter() {
        P.diagonal().setConstant(MATRIX_SIGMA * MATRIX_SIGMA);
        P.diagonal().template head<3>().setConstant(1e-4);
        P.diagonal().template segment<3>(3).setConstant(BIAS_SIGMA * BIAS_SIGMA);
    }

    void predict(const Vector3d &rate, double dt) {
        const Vector3d w = rate - x.template head<3>();
        const Matrix3d I = Matrix3d::Identity();
        Mat<N> F = Mat<N>::Identity();
        if constexpr (N == 6) {
            const Matrix3d W = hat(w * dt);
            q = (q * step_of(w * dt)).normalized();
            F.template topRows<3>() << I + W * W / 2 - W, dt * (W / 2 - I);
        } else {
            const Matrix3d M{{x[3], x[6], x[7]}, {x[9], x[4], x[8]}, {x[10], x[11], x[5]}};
            const Matrix3d U{{w.y(), w.z(), 0}, {0, 0, w.z()}, {0, 0, 0}}, L{{0, 0, 0}, {w.x(), 0, 0}, {0, w.x(), w.y()}};
            const Quaterniond step = step_of((w - M * w) * dt);
            q = q * step;
            F.template topRows<3>() << step.toRotationMatrix().transpose(), -dt * (I - M), -dt * Matrix3d(w.asDiagonal()),
                -dt * U, -dt * L;
        }
        P = F * P * F.transpose();
        P.diagonal().template head<3>().array() += dt * GYRO_NOISE * GYRO_NOISE;
        P.diagonal().template segment<3>(3).array() += dt * BIAS_WALK * BIAS_WALK;
    }

    void update(const Vector3d &measured, const Vector3d &reference, const Matrix3d &R) {
        const Vector3d expected = q.toRotationMatrix().transpose() * reference, innovation = measured - expected;
        Mat<3, N> H = Mat<3, N>::Zero();
        H.template leftCols<3>() = hat(expected);
        const Matrix3d inverse = (H * P * H.transpose() + R).inverse();
        if (innovation.dot(inverse * innovation) > (N == 6 ? 49 : 30)) return;
        const Mat<N, 3> K = P * H.transpose() * inverse;
        const Mat<N, 1> change = K * innovation;
        q = (q * step_of(change.template head<3>())).normalized();
        x += change.template tail<N - 3>();
        const Mat<N> keep = Mat<N>::Identity() - K * H;
        P = keep * P * keep.transpose() + K * R * K.transpose();
    }
};

template <int N> void run(const Case *cases, long count, long rounds, double *q) {
    for (long round = 0; round < rounds; round++) {
        Filter<N> filter;
        for (const Case *c = cases; c < cases + count; c++) {
            filter.predict(Vector3d(c->rate), c->dt);
            filter.update(Vector3d(c->measured), Vector3d(c->reference), Matrix3d(c->covariance));
        }
        Map<Vector4d>{q} = filter.q.coeffs();
    }
}

}  // namespace

extern "C" void eigen(const Case *cases, long count, long rounds, long states, double *q) {
    (states == 6 ? run<6> : run<15>)(cases, count, rounds, q);
}

// Our traced methods, from the same loop. Their state begins with a Case.
extern "C" void traced(const Case *cases, long count, long rounds, void (*call)(long, Case *, void *), Case *state,
                       void *settings) {
    for (long round = 0; round < rounds; round++) {
        call(0, state, settings);
        for (const Case *c = cases; c < cases + count; c++) {
            *state = *c;
            call(1, state, settings);
            call(2, state, settings);
        }
        call(3, state, settings);
    }
}
