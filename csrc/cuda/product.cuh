// A batched complex matrix product with any strides: mode mixing, its two gradients, and each axis
// of a truncated DFT. A block makes a 32 x 16 tile, two rows a thread, from shared-memory tiles.
// Plain FMAs throughout, so no TF32.
#pragma once

#include "launch.cuh"

namespace nstagger {

// The imaginary part of an entry lies `imaginary` elements after its real part; 0 means real.
template <class T>
struct Matrices {
  T* data;
  Index imaginary, batch_stride, row_stride, column_stride;
  bool conjugate = false;

  __host__ __device__ Matrices adjoint() const {
    return {data, imaginary, batch_stride, column_stride, row_stride, !conjugate};
  }
  __host__ __device__ Matrices transposed() const {
    return {data, imaginary, batch_stride, column_stride, row_stride, conjugate};
  }
  __device__ T* at(Index batch, Index row, Index column) const {
    return data + batch * batch_stride + row * row_stride + column * column_stride;
  }
};

struct ProductShape {
  Index batch, rows, columns, depth;
};

constexpr int kTileRows = 32, kTileColumns = 16, kTileDepth = 16;

// Neighbouring threads read along whichever axis is closer in memory.
template <int Rows, int Columns, class T>
__device__ void load_tile(T (&tile)[2][Rows][Columns + 1], const Matrices<T>& m, Index batch,
                          Index row, Index column, Index rows, Index columns) {
  const bool along_rows = m.column_stride <= m.row_stride;
  for (int e = threadIdx.x; e < Rows * Columns; e += kThreads) {
    const int r = along_rows ? e / Columns : e % Rows, c = along_rows ? e % Columns : e / Rows;
    T re = 0, im = 0;
    if (row + r < rows && column + c < columns) {
      const T* entry = m.at(batch, row + r, column + c);
      re = entry[0];
      if (m.imaginary) im = m.conjugate ? -entry[m.imaginary] : entry[m.imaginary];
    }
    tile[0][r][c] = re, tile[1][r][c] = im;
  }
}

template <class T, bool ComplexLeft, bool ComplexOut>
__global__ void __launch_bounds__(kThreads)
    product_kernel(ProductShape n, Matrices<T> left, Matrices<T> right, Matrices<T> out) {
  __shared__ T a[2][kTileRows][kTileDepth + 1];
  __shared__ T b[2][kTileDepth][kTileColumns + 1];
  constexpr int kRowsApart = kThreads / kTileColumns, kRowsEach = kTileRows / kRowsApart;
  const int c = threadIdx.x % kTileColumns, first = threadIdx.x / kTileColumns;
  const Index across = ceil_div(n.columns, kTileColumns), down = ceil_div(n.rows, kTileRows);

  for (Index tile = blockIdx.x; tile < n.batch * down * across; tile += gridDim.x) {
    const Index batch = tile / across / down, row = tile / across % down * kTileRows,
                column = tile % across * kTileColumns;
    T re[kRowsEach] = {}, im[kRowsEach] = {};
    for (Index k = 0; k < n.depth; k += kTileDepth) {
      load_tile<kTileRows, kTileDepth>(a, left, batch, row, k, n.rows, n.depth);
      load_tile<kTileDepth, kTileColumns>(b, right, batch, k, column, n.depth, n.columns);
      __syncthreads();
#pragma unroll
      for (int i = 0; i < kRowsEach; ++i) {
        const int r = first + i * kRowsApart;
        T part_re = 0, part_im = 0;  // summed per tile, so that rounding grows slowly with depth
#pragma unroll
        for (int d = 0; d < kTileDepth; ++d) {
          part_re += a[0][r][d] * b[0][d][c];
          if (ComplexLeft) part_re -= a[1][r][d] * b[1][d][c];
          if (ComplexOut) part_im += a[0][r][d] * b[1][d][c];
          if (ComplexLeft && ComplexOut) part_im += a[1][r][d] * b[0][d][c];
        }
        re[i] += part_re, im[i] += part_im;
      }
      __syncthreads();
    }
#pragma unroll
    for (int i = 0; i < kRowsEach; ++i) {
      const Index r = row + first + i * kRowsApart;
      if (r < n.rows && column + c < n.columns) {
        T* entry = out.at(batch, r, column + c);
        entry[0] = re[i];
        if (ComplexOut) entry[out.imaginary] = im[i];
      }
    }
  }
}

template <class T>
void multiply(const Queue& queue, ProductShape n, Matrices<T> left, Matrices<T> right,
              Matrices<T> out) {
  const auto kernel = !left.imaginary  ? product_kernel<T, false, true>
                      : !out.imaginary ? product_kernel<T, true, false>
                                       : product_kernel<T, true, true>;
  queue.launch(kernel, n.batch * ceil_div(n.rows, kTileRows) * ceil_div(n.columns, kTileColumns), n,
               left, right, out);
}

}  // namespace nstagger
