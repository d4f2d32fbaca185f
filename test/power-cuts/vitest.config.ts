import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/power-cuts/*.sweep.ts'],
    setupFiles: ['test/support/setup.ts'],
    reporters: ['verbose'],
    testTimeout: 900_000,
    hookTimeout: 180_000,
    maxWorkers: 3,
  },
});
