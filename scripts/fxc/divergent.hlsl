// FXC must refuse this: only some threads reach the barrier.
RWByteAddressBuffer counts : register(u0);
groupshared uint shared_counts[64];

[numthreads(64, 1, 1)]
void main(uint thread : SV_GroupIndex) {
    shared_counts[thread] = thread;
    if (thread < 7) {
        GroupMemoryBarrierWithGroupSync();
    }
    counts.Store(4 * thread, shared_counts[63 - thread]);
}
