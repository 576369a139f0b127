// Runs an unmodified CUDA kernel on the CPU: blocks in turn, and within a block one fibre a
// thread, so that shared memory and barriers behave as they do on a GPU.
#include <math.h>
#include <ucontext.h>

#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ static

static struct { unsigned x, y, z; } threadIdx, blockIdx;

namespace emulator {

constexpr size_t STACK = 32768;
static ucontext_t scheduler, fibres[1024];
static bool finished[1024];
static unsigned running;
static void (*body)(void**);
static void** arguments;

static void run_thread() {
    body(arguments);
    finished[running] = true;
}

// Returns false if some threads of the block left while others waited at a barrier.
static bool run_block(unsigned width, unsigned threads, bool barriers, bool backwards) {
    static std::vector<char> stacks(1024 * STACK);
    static bool contexts_made = false;
    for (unsigned t = 0; !contexts_made && t < 1024; ++t) getcontext(&fibres[t]);
    contexts_made = true;
    for (unsigned t = 0; barriers && t < threads; ++t) {
        fibres[t].uc_stack = {&stacks[t * STACK], 0, STACK};
        fibres[t].uc_link = &scheduler;
        makecontext(&fibres[t], run_thread, 0);
        finished[t] = false;
    }
    for (;;) {
        unsigned done = 0;
        for (unsigned turn = 0; turn < threads; ++turn) {
            running = backwards ? threads - 1 - turn : turn;
            threadIdx = {running % width, running / width, 0};
            if (barriers) swapcontext(&scheduler, &fibres[running]);
            else run_thread();
            done += finished[running];
        }
        if (done) return done == threads;
    }
}

// A parameter's type as NumPy spells it, with * for a pointer.
template <class T>
static std::string code() {
    if constexpr (std::is_pointer_v<T>) return "*" + code<std::remove_cv_t<std::remove_pointer_t<T>>>();
    else return (std::is_class_v<T> ? "c" : std::is_integral_v<T> ? "i" : "f") + std::to_string(sizeof(T));
}

template <class... T>
static std::string signature(void (*)(T...)) {
    return ((code<T>() + " ") + ...);
}

template <class... T, size_t... I>
static void call(void (*kernel)(T...), void** values, std::index_sequence<I...>) {
    kernel(*static_cast<T*>(values[I])...);
}

template <class... T>
static void call(void (*kernel)(T...), void** values) {
    call(kernel, values, std::index_sequence_for<T...>());
}

}  // namespace emulator

static void __syncthreads() {
    swapcontext(&emulator::fibres[emulator::running], &emulator::scheduler);
}

// Odd blocks run their threads backwards, so a missing barrier shows whichever way it leans.
#define EXPORT(kernel, barriers)                                                              \
    extern "C" const char* signature_##kernel() {                                             \
        static const std::string text = emulator::signature(kernel);                          \
        return text.c_str();                                                                  \
    }                                                                                         \
    extern "C" int launch_##kernel(unsigned first, unsigned stop, unsigned width,             \
                                   unsigned height, void** values) {                          \
        emulator::body = [](void** each) { emulator::call(kernel, each); };                   \
        emulator::arguments = values;                                                         \
        for (blockIdx.x = first; blockIdx.x < stop; ++blockIdx.x)                             \
            if (!emulator::run_block(width, width * height, barriers, blockIdx.x % 2)) return 1; \
        return 0;                                                                             \
    }
