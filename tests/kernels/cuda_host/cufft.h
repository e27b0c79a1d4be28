// A test double for cuFFT's real transforms in the basic layout (null embeddings), by direct sums.
// Transforms are unnormalised, the last axis holds n / 2 + 1 complex values, and batches are
// packed. It refuses what cuFFT leaves undefined (misaligned or non-Hermitian data), fills the
// whole work area, and destroys an inverse transform's input, as cuFFT may.
#pragma once

#include <algorithm>
#include <complex>
#include <cstring>
#include <map>

#include "cuda_runtime.h"

using cufftHandle = int;
using cufftComplex = std::complex<float>;
using cufftDoubleComplex = std::complex<double>;
enum cufftResult {
  CUFFT_SUCCESS = 0,
  CUFFT_INVALID_PLAN = 1,
  CUFFT_INVALID_VALUE = 4,
  CUFFT_INVALID_SIZE = 8,
  CUFFT_NO_WORKSPACE = 13
};
enum cufftType { CUFFT_R2C = 0x2a, CUFFT_C2R = 0x2c, CUFFT_D2Z = 0x6a, CUFFT_Z2D = 0x6c };

struct HostPlan {
  long long n[3] = {1, 1, 1}, batch = 0;
  cufftType type{};
  bool allocates = true;
  std::size_t work_bytes = 0;
  void* work = nullptr;
  cudaStream_t stream = nullptr;
};
inline std::map<cufftHandle, HostPlan> host_plans;

inline cufftResult cufftCreate(cufftHandle* handle) {
  static cufftHandle next = 0;
  host_plans[*handle = ++next];
  return CUFFT_SUCCESS;
}
inline cufftResult cufftDestroy(cufftHandle handle) {
  return host_plans.erase(handle) ? CUFFT_SUCCESS : CUFFT_INVALID_PLAN;
}
inline cufftResult cufftSetAutoAllocation(cufftHandle handle, int on) {
  return host_plans.at(handle).allocates = on, CUFFT_SUCCESS;
}
inline cufftResult cufftSetStream(cufftHandle handle, cudaStream_t stream) {
  return host_plans.at(handle).stream = stream, CUFFT_SUCCESS;
}
inline cufftResult cufftSetWorkArea(cufftHandle handle, void* work) {
  return host_plans.at(handle).work = work, CUFFT_SUCCESS;
}

inline cufftResult cufftMakePlanMany64(cufftHandle handle, int rank, long long* n,
                                       long long* inembed, long long, long long, long long* onembed,
                                       long long, long long, cufftType type, long long batch,
                                       std::size_t* work_bytes) {
  HostPlan& plan = host_plans.at(handle);
  if (rank < 1 || rank > 3 || batch < 1 || *std::min_element(n, n + rank) < 1)
    return CUFFT_INVALID_SIZE;
  if (inembed || onembed || plan.allocates) return CUFFT_INVALID_VALUE;
  std::copy_n(n, rank, plan.n + 3 - rank);
  plan.type = type, plan.batch = batch;
  *work_bytes = plan.work_bytes = 8 * batch * plan.n[2] + 3;
  return CUFFT_SUCCESS;
}

template <class T>
cufftResult host_transform(cufftHandle handle, cufftType type, T* real, std::complex<T>* spectrum,
                           bool inverse) {
  HostPlan& plan = host_plans.at(handle);
  const auto aligned = [](void* data) {
    return reinterpret_cast<std::uintptr_t>(data) % (2 * sizeof(T)) == 0;
  };
  if (plan.type != type || !is_current(plan.stream)) return CUFFT_INVALID_PLAN;
  if (!aligned(real) || !aligned(spectrum)) return CUFFT_INVALID_VALUE;
  if (!plan.work) return CUFFT_NO_WORKSPACE;
  std::memset(plan.work, 0xff, plan.work_bytes);
  plan.work = nullptr;  // it went back to the allocator, so the next run must set another
  const auto [nx, ny, nz] = plan.n;
  const long long half = nz / 2 + 1, points = nx * ny * nz, modes = nx * ny * half;
  for (long long b = 0; b < plan.batch; ++b, real += points, spectrum += modes) {
    std::vector<double> field(points);
    for (long long m = 0; m < modes; ++m) {
      const long long kx = m / half / ny, ky = m / half % ny, kz = m % half;
      const bool own_conjugate = kz == 0 || 2 * kz == nz;
      const long long opposite = ((nx - kx) % nx * ny + (ny - ky) % ny) * half + kz;
      if (inverse && own_conjugate && spectrum[m] != std::conj(spectrum[opposite]))
        return CUFFT_INVALID_VALUE;
      std::complex<double> total = 0;
      for (long long p = 0; p < points; ++p) {
        const double turns = double(p / nz / ny * kx % nx) / nx +
                             double(p / nz % ny * ky % ny) / ny + double(p % nz * kz % nz) / nz;
        const std::complex<double> wave = std::polar(1.0, 2 * M_PI * turns);
        if (inverse)
          field[p] += (own_conjugate ? 1 : 2) * (std::complex<double>(spectrum[m]) * wave).real();
        else
          total += double(real[p]) * std::conj(wave);
      }
      if (!inverse) spectrum[m] = std::complex<T>(total);
    }
    if (inverse) std::copy(field.begin(), field.end(), real), std::fill_n(spectrum, modes, T(NAN));
  }
  return CUFFT_SUCCESS;
}

inline cufftResult cufftExecR2C(cufftHandle h, float* in, cufftComplex* out) {
  return host_transform(h, CUFFT_R2C, in, out, false);
}
inline cufftResult cufftExecC2R(cufftHandle h, cufftComplex* in, float* out) {
  return host_transform(h, CUFFT_C2R, out, in, true);
}
inline cufftResult cufftExecD2Z(cufftHandle h, double* in, cufftDoubleComplex* out) {
  return host_transform(h, CUFFT_D2Z, in, out, false);
}
inline cufftResult cufftExecZ2D(cufftHandle h, cufftDoubleComplex* in, double* out) {
  return host_transform(h, CUFFT_Z2D, out, in, true);
}
