import { readdirSync, readlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { describeNeeding, ROOT } from '../support/needs.js';
import { run } from '../support/processes.js';
import { scratchFolder } from '../support/scratch.js';

/** The demo starts everything from its own scratch folder. */
function processesIn(folder) {
  return readdirSync('/proc').filter((pid) => {
    try {
      return readlinkSync(`/proc/${pid}/cwd`).startsWith(folder);
    } catch {
      return false;
    }
  });
}

describeNeeding(['pcscd', 'cryptsetup'], 'scripts/demo', () => {
  it('tells the whole story in a screenful, and leaves nothing behind', { timeout: 400_000 }, async () => {
    const parent = scratchFolder();
    const { code, stdout, stderr } = await run(join(ROOT, 'scripts/demo'), [], {
      // From Node 22, npm keeps a cache of its own in TMPDIR.
      env: { KBM_TEST_BUILT: '1', TMPDIR: parent, NODE_DISABLE_COMPILE_CACHE: '1' },
    });
    expect(code, stderr).toBe(0);
    expect(stdout).toMatch(
      /Enrolled luks:disk-3[^]*cryptsetup accepts[^]*Recovery is complete[^]*old card opens nothing/,
    );
    expect(stdout.split('\n').length).toBeLessThan(40);
    expect([readdirSync(parent), processesIn(parent)]).toEqual([[], []]);
  });
});
