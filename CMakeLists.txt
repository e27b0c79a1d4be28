# The extensions include no torch header and link no torch library, so one build serves every
# torch release. setup.py configures this file.
cmake_minimum_required(VERSION 3.24)
project(nstagger LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(PYBIND11_FINDPYTHON ON)
find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)
# Apple's OpenMP would be a second runtime beside torch's, which aborts.
if(NOT APPLE)
  find_package(OpenMP)
endif()

# One module per instruction set, so that no inline function built for a newer CPU can be linked
# into the code for an older one.
function(add_cpu_module name)
  pybind11_add_module(${name} NO_EXTRAS csrc/cpu/module.cpp)
  target_compile_definitions(${name} PRIVATE NSTAGGER_MODULE=${name})
  target_compile_options(${name} PRIVATE -O3 -ffp-contract=fast -fopenmp-simd ${ARGN})
  if(OpenMP_CXX_FOUND)
    target_link_libraries(${name} PRIVATE OpenMP::OpenMP_CXX)
  endif()
  set_property(GLOBAL APPEND PROPERTY CPU_MODULES ${name})
endfunction()

add_cpu_module(_cpu_baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_cpu_module(_cpu_avx2 -mavx2 -mfma)
  add_cpu_module(_cpu_avx512 -mavx512f -mavx512dq -mavx2 -mfma)
endif()
get_property(cpu_modules GLOBAL PROPERTY CPU_MODULES)
add_custom_target(cpu DEPENDS ${cpu_modules})

if(NSTAGGER_CUDA)
  enable_language(CUDA)
  pybind11_add_module(_cuda NO_EXTRAS csrc/cuda/module.cu)
  set_target_properties(_cuda PROPERTIES CUDA_STANDARD 17 CUDA_RUNTIME_LIBRARY Static SKIP_BUILD_RPATH ON)
  target_include_directories(_cuda PRIVATE ${CUFFT_INCLUDE_DIR})
  string(REPLACE ";" " " architectures "${CMAKE_CUDA_ARCHITECTURES}")
  target_compile_definitions(_cuda PRIVATE NSTAGGER_ARCHITECTURES="${architectures}")
  target_link_libraries(_cuda PRIVATE ${CUFFT_LIBRARY})
endif()
