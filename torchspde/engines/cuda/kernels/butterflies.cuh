// Short Fourier transforms in registers. Once their loops are unrolled, all roots are constants.
#pragma once
#include "numbers.cuh"

template <int N> struct Roots {
  double cosine[N] = {}, sine[N] = {};

  constexpr Roots() {
    for (int k = 0; k < N; ++k) {
      const double angle = 6.283185307179586 * (2 * k > N ? k - N : k) / N;
      for (int n = 30; n > 0; n -= 2) {
        cosine[k] = 1 - cosine[k] * angle * angle / (n * (n - 1));
        sine[k] = 1 - sine[k] * angle * angle / (n * (n + 1));
      }
      sine[k] *= angle;
    }
  }
};

// z·exp(SIGN·2πik/N), for 0 ≤ k < N.
template <int SIGN, int N> INLINE Complex rotated(Complex z, int k) {
  constexpr Roots<N> roots;
  if (k == 0) return z;
  if (4 * k == N) return Real(SIGN) * times_i(z);
  return z * Complex{Real(roots.cosine[k]), Real(SIGN * roots.sine[k])};
}

constexpr int least_factor(int n) {
  int factor = 2;
  while (factor < n && n % factor) ++factor;
  return factor;
}

// In place: z[k] becomes Σ z[j]·exp(SIGN·2πijk/N).
template <int SIGN, int N> INLINE void butterfly(Complex (&z)[N]) {
  constexpr int P = least_factor(N), M = N / P;
  if constexpr (N == 2) {
    const Complex first = z[0];
    z[0] = first + z[1];
    z[1] = first - z[1];
  } else if constexpr (N == P) {
    // An odd prime: j and N − j share their cosines, and k and N − k their sums.
    constexpr Roots<N> roots;
    Complex sums[N / 2 + 1] = {z[0]}, differences[N / 2 + 1];
#pragma unroll
    for (int j = 1; j <= N / 2; ++j) {
      sums[j] = z[j] + z[N - j];
      differences[j] = times_i(z[j] - z[N - j]);
      z[0] = z[0] + sums[j];
    }
#pragma unroll
    for (int k = 1; k <= N / 2; ++k) {
      Complex even = sums[0], odd = {};
#pragma unroll
      for (int j = 1; j <= N / 2; ++j) {
        even = even + Real(roots.cosine[j * k % N]) * sums[j];
        odd = odd + Real(SIGN * roots.sine[j * k % N]) * differences[j];
      }
      z[k] = even + odd;
      z[N - k] = even - odd;
    }
  } else if constexpr (N > 1) {
    Complex parts[P][M];
#pragma unroll
    for (int j = 0; j < P; ++j) {
#pragma unroll
      for (int k = 0; k < M; ++k) parts[j][k] = z[j + P * k];
      butterfly<SIGN>(parts[j]);
    }
#pragma unroll
    for (int k = 0; k < M; ++k) {
      Complex column[P];
#pragma unroll
      for (int j = 0; j < P; ++j) column[j] = rotated<SIGN, N>(parts[j][k], j * k);
      butterfly<SIGN>(column);
#pragma unroll
      for (int j = 0; j < P; ++j) z[k + M * j] = column[j];
    }
  }
}
