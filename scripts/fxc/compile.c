// usage: compile.exe MILLISECONDS FILE.hlsl...
//
// Compiles compute shaders with FXC, as wgpu does on DX12, and prints a verdict for each. It fails unless every one
// compiles within the limit. The time is the processor's, and a slow compilation is tried again, so that a busy
// machine does not fail it.
#define COBJMACROS
#include <windows.h>

#include <d3dcompiler.h>
#include <stdio.h>
#include <stdlib.h>

enum { TRIES = 3 };

static double processor_milliseconds(void) {
    FILETIME created, exited, kernel, user;
    GetProcessTimes(GetCurrentProcess(), &created, &exited, &kernel, &user);
    double high = (double)kernel.dwHighDateTime + user.dwHighDateTime;
    return (high * 4294967296.0 + kernel.dwLowDateTime + user.dwLowDateTime) / 1e4;
}

static BOOL passes(pD3DCompile compile, const char *path, double limit) {
    static char source[1 << 22];
    FILE *file = fopen(path, "rb");
    size_t length = file ? fread(source, 1, sizeof source, file) : 0;
    if (file) fclose(file);
    if (length == 0 || length == sizeof source) {
        printf("UNREAD         %s\n", path);
        return FALSE;
    }
    double least = 1e30;
    for (int k = 0; k < TRIES && least > limit; k++) {
        ID3DBlob *code = NULL, *messages = NULL;
        double start = processor_milliseconds();
        HRESULT result = compile(source, length, path, NULL, NULL, "main", "cs_5_1", D3DCOMPILE_ENABLE_STRICTNESS, 0,
                                 &code, &messages);
        double taken = processor_milliseconds() - start;
        if (FAILED(result)) {
            printf("FAILED         %s\n%s\n", path, messages ? (char *)ID3D10Blob_GetBufferPointer(messages) : "");
            return FALSE;
        }
        if (taken < least) least = taken;
    }
    printf("%-6s %4.2f s  %s\n", least > limit ? "SLOW" : "ok", least / 1e3, path);
    return least <= limit;
}

int main(int count, char **arguments) {
    HMODULE library = LoadLibraryA("d3dcompiler_47.dll");
    pD3DCompile compile = library ? (pD3DCompile)GetProcAddress(library, "D3DCompile") : NULL;
    if (!compile || count < 3) {
        fputs(compile ? "no shader was given\n" : "cannot load d3dcompiler_47.dll\n", stderr);
        return 2;
    }
    int failed = 0;
    for (int k = 2; k < count; k++) failed += !passes(compile, arguments[k], atof(arguments[1]));
    printf("%d passed, %d failed\n", count - 2 - failed, failed);
    return failed > 0;
}
