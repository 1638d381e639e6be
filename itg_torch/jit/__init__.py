"""What every kernel uses: decorators and their cache, SIMD, and growing containers."""
