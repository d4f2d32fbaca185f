import { defineConfig } from 'vitest/config';

// msw patches Node's own modules, so its users get a process each. The rest share one, and load the server once.
const USING_MSW = ['test/client/{failover,watch}.test.ts', 'test/server/domain/rotation/cnapi.test.ts'];

export default defineConfig({
  test: {
    setupFiles: ['test/support/setup.ts'],
    reporters: ['default', './test/support/skip-reporter.ts'],
    restoreMocks: true,
    unstubEnvs: true,
    // Guards against hangs only. Speed is measured in bench/.
    testTimeout: 180_000,
    hookTimeout: 180_000,
    maxWorkers: '100%',
    projects: [
      {
        extends: true,
        test: { name: 'shared', include: ['test/**/*.test.ts'], exclude: USING_MSW, isolate: false },
      },
      { extends: true, test: { name: 'isolated', include: USING_MSW } },
    ],
  },
});
