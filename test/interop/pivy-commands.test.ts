import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { describeNeeding, interopData } from '../support/needs.js';
import { succeed } from '../support/processes.js';
import { scratchFolder } from '../support/scratch.js';

describeNeeding(['interop-data'], "kbmadm with pivy's files", () => {
  const { keys, templates, eboxes } = JSON.parse(readFileSync(interopData('pivy/manifest.json'), 'utf8'));
  const folder = scratchFolder();

  function write(name, contents) {
    writeFileSync(join(folder, name), contents);
    return join(folder, name);
  }

  it('template create writes what pivy-box wrote for the same holders', async () => {
    const { file, configs } = templates.find(({ name }) => name === 'recovery-3of5-mixed');
    const holders = configs[0].parts.flatMap(({ guid, slot, name, key, cak }) => {
      const card = { guid, slot, key: keys[key].sshPublicKey, cak: keys[cak]?.sshPublicKey };
      return ['--holder', `${name ?? 'unnamed'}=${write(guid, JSON.stringify(card))}`];
    });
    const { stdout } = await succeed('kbmadm', ['template', 'create', '--required', '3', ...holders]);
    // Ours always name their holders, and one of pivy's has no name.
    const ours = Buffer.from(stdout, 'base64').toString('latin1').replace('\x02\x07unnamed', '');
    expect(ours).toBe(
      Buffer.from(readFileSync(interopData('pivy', file), 'utf8'), 'base64').toString('latin1'),
    );
  });

  it("ebox open recovers one in kbmd's layout", async () => {
    const { file, key, recoveryToken } = eboxes.find(({ name }) => name === 'kbmd-style');
    const flags = ['r1', 'r3'].flatMap((name) => ['--key', write(name, keys[name].privateKeyPem)]);
    const { stdout } = await succeed('kbmadm', [
      'ebox',
      'open',
      interopData('pivy', file),
      ...flags,
      '--json',
    ]);
    expect(JSON.parse(stdout)).toEqual({ key, recoveryToken });
  });
});
