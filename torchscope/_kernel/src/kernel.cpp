// The kernel's entry points. No exception leaves them: each failure becomes a `Status`.
//
// Read in this order: interface, columns, loss, problem, hessian, newton, tableau, prices, descent,
// elimination, kicks, step, session. docs/formulas.md derives the formulas.
#include "session.hpp"

#define EXPORTED extern "C" __attribute__((visibility("default")))

template <class Function> static int guarded(Function function) {
  try {
    function();
    return SUCCESS;
  } catch (Status status) {
    return status;
  } catch (const std::bad_alloc &) {
    return OUT_OF_MEMORY;
  } catch (...) {
    return INVALID;
  }
}

// The doubles in the widest vectors that both this processor and its operating system support.
EXPORTED int torchscope_lanes() {
#if defined(__x86_64__)
  bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  bool avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                __builtin_cpu_supports("avx512vl");
  if (avx2)
    return avx512 ? 8 : 4;
#endif
  return 2;
}

// By which Python notices a build whose structures have another size than its own.
EXPORTED int torchscope_interface_bytes() { return sizeof(Head) + sizeof(Task); }

// The arrays that `head` points to must outlive the session.
EXPORTED int torchscope_open(const Head *head, Session **session) {
  return guarded([&] { *session = new Session(*head); });
}

EXPORTED int torchscope_run(Session *session, Task *task) {
  return guarded([&] { session->run(*task); });
}

EXPORTED void torchscope_close(Session *session) { delete session; }
