# The extensions include no torch header and link no torch library, so one build serves every
# torch release. setup.py configures this file.
cmake_minimum_required(VERSION 3.24)
project(nstagger LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(PYBIND11_FINDPYTHON ON)
find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)

# torch brings GCC's OpenMP on Linux, and the kernels share its threads. Any other would be a second
# runtime beside torch's, so there they use a pool of their own.
string(COMPARE EQUAL "${CMAKE_SYSTEM_NAME} ${CMAKE_CXX_COMPILER_ID}" "Linux GNU" shares_openmp)
option(NSTAGGER_OPENMP "Take threads from OpenMP" ${shares_openmp})
find_package(Threads REQUIRED)
if(NSTAGGER_OPENMP)
  find_package(OpenMP)
endif()
if(MSVC)
  message(FATAL_ERROR "The kernels need the vector extensions of GCC or clang; set CXX=clang++")
endif()

set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
add_library(bindings OBJECT csrc/cpu/module.cpp)
target_link_libraries(bindings PRIVATE pybind11::module)
target_compile_options(bindings PRIVATE -O1)

function(add_kernels name)
  add_library(${name} OBJECT csrc/cpu/kernels.cpp)
  target_compile_options(${name} PRIVATE -ffp-contract=fast -fopenmp-simd ${ARGN})
  if(MINGW AND CMAKE_CXX_COMPILER_ID STREQUAL GNU)
    # GCC cannot align Windows' stack for spilled vectors (its bug 54412).
    target_compile_options(${name} PRIVATE -Wa,-muse-unaligned-vector-move)
  endif()
  target_link_libraries(${name} PUBLIC Threads::Threads $<TARGET_NAME_IF_EXISTS:OpenMP::OpenMP_CXX>)
endfunction()

# One module per instruction set, so that no inline function built for a newer CPU can be linked
# into the code for an older one.
function(add_cpu_module name float32 float64)
  pybind11_add_module(${name} NO_EXTRAS $<TARGET_OBJECTS:bindings>)
  target_link_libraries(${name} PRIVATE ${float32} ${float64})
  if(MINGW)
    target_link_options(${name} PRIVATE -static)
  endif()
  add_dependencies(cpu ${name})
endfunction()

add_custom_target(cpu)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  # To keep the build short, SSE2 and float64 are optimised less, and AVX-512 borrows the latter.
  add_kernels(sse2_32 -O1)
  add_kernels(sse2_64 -O1 -DNSTAGGER_FLOAT64)
  add_kernels(avx2_32 -O3 -mavx2 -mfma)
  add_kernels(avx2_64 -O2 -mavx2 -mfma -DNSTAGGER_FLOAT64)
  add_kernels(avx512_32 -O3 -mavx512f -mavx512dq -mavx2 -mfma)
  add_cpu_module(_cpu_baseline sse2_32 sse2_64)
  add_cpu_module(_cpu_avx2 avx2_32 avx2_64)
  add_cpu_module(_cpu_avx512 avx512_32 avx2_64)
else()
  add_kernels(native_32 -O3)
  add_kernels(native_64 -O2 -DNSTAGGER_FLOAT64)
  add_cpu_module(_cpu_baseline native_32 native_64)
endif()

if(NSTAGGER_CUDA)
  enable_language(CUDA)
  pybind11_add_module(_cuda NO_EXTRAS csrc/cuda/module.cu)
  set_target_properties(_cuda PROPERTIES CUDA_STANDARD 17 CUDA_RUNTIME_LIBRARY Static SKIP_BUILD_RPATH ON)
  target_include_directories(_cuda PRIVATE ${CUFFT_INCLUDE_DIR})
  string(REPLACE ";" " " architectures "${CMAKE_CUDA_ARCHITECTURES}")
  target_compile_definitions(_cuda PRIVATE NSTAGGER_ARCHITECTURES="${architectures}")
  target_link_libraries(_cuda PRIVATE ${CUFFT_LIBRARY})
endif()
