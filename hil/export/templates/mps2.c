/* Start-up for an MPS2 board as qemu models it. Files and arguments come by semihosting. */
#include <stdint.h>
#include <unistd.h>

#if __ARM_ARCH >= 8
#define TOP_OF_RAM ((void (*)(void))0x10400000)
#else
#define TOP_OF_RAM ((void (*)(void))0x20400000)
#endif
#define COPROCESSOR_ACCESS (*(volatile uint32_t *)0xE000ED88)
#define FULL_FPU_ACCESS (0xFu << 20)

void _start(void);

static void reset(void) {
    COPROCESSOR_ACCESS |= FULL_FPU_ACCESS;
    __asm__ volatile("dsb\n isb");
    _start();
}

static void fault(void) {
    static const char message[] = "flight: the processor took a fault\n";
    write(STDERR_FILENO, message, sizeof message - 1);
    _exit(1);
}

/* The first stack pointer, then reset, NMI and hard fault. */
__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {TOP_OF_RAM, reset, fault, fault};
