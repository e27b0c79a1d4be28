// What the bindings know of the kernels. The Python launchers check and allocate every tensor.
#pragma once

#include <array>
#include <cstdint>
#include <memory>
#include <type_traits>
#include <vector>

namespace nstagger {

// A call's arguments, or one of them: a number, a tensor's address, a list, or a struct of named
// members. It converts to the type that an entry asks for, and throws if it is something else.
struct Argument {
  enum class Kind { none, whole, real, address, list, record };

  Kind kind = Kind::none;
  const char* name = "";
  std::int64_t whole = 0;  // or the address
  double real = 0;
  std::vector<Argument> members;

  const Argument& operator[](const char* member) const;
  const std::vector<Argument>& items() const { return as(Kind::list).members; }
  bool is_none() const { return kind == Kind::none; }

  template <typename T, typename = std::enable_if_t<std::is_scalar_v<T>>>
  operator T() const {
    if constexpr (std::is_pointer_v<T>)
      return is_none() ? nullptr : reinterpret_cast<T>(as(Kind::address).whole);
    else if constexpr (std::is_floating_point_v<T>)
      return kind == Kind::whole ? whole : as(Kind::real).real;
    else
      return static_cast<T>(as(Kind::whole).whole);
  }
  operator std::array<std::int64_t, 3>() const;

 private:
  const Argument& as(Kind wanted) const;
};

struct Kernel {
  const char* name;
  void (*run)(int threads, const Argument&);
};

struct KernelSet {
  std::vector<Kernel> kernels;
  std::shared_ptr<void> (*dft_plan)(const Argument&);
  const char* thread_source;
};

// kernels.cpp is compiled once for each.
KernelSet float32_kernels();
KernelSet float64_kernels();

}  // namespace nstagger
