import { createPrivateKey } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { EcPrivateKey } from '../../src/common/crypto/ec.js';
import { openPart, parseEbox } from '../../src/ebox/ebox.js';
import { LuksVolume } from '../../src/volume/luks/luks-volume.js';
import { resolveVolume } from '../../src/volume/resolve.js';
import { runCommand } from '../../src/volume/runner.js';
import { imageFile, luksAccepts, luksMetadata } from '../support/luks.js';
import { describeNeeding, interopData } from '../support/needs.js';
import { recordingRunner } from '../support/volume-cuts.js';
import { zfsStandIn } from '../support/zfs-stand-in.js';
import { enrol, FIRST } from '../volume/sealed.js';

describeNeeding(['interop-data', 'cryptsetup'], "pivy's volumes", () => {
  const read = (name) => readFileSync(interopData('pivy', name));
  const manifest = JSON.parse(read('manifest.json').toString());
  const [luks] = manifest.luks;
  const volumeKey = Buffer.from(luks.volumeKey, 'hex');
  const image = () => imageFile(read(luks.headerFile), luks.imageSize);

  it("opens a pivy-luks volume with the key that the node's key unseals", async () => {
    const path = image();
    // cryptsetup checks the key and the rest of the command line, and maps nothing.
    const run = recordingRunner((command) =>
      runCommand({ ...command, args: ['--test-passphrase', ...command.args] }),
    );
    const volume = new LuksVolume(path, run, { crypttab: `${path}.absent` });
    const { contents, active, foreign } = await volume.inspect();
    expect([contents, active, foreign.length]).toEqual(['encrypted', undefined, 1]);
    const node = EcPrivateKey.fromKeyObject(createPrivateKey(manifest.keys.node.privateKeyPem));
    const key = await openPart(parseEbox(foreign[0]).configs[0].parts[0], node);
    expect(key).toEqual(volumeKey);
    await volume.open(key);
    expect(run.commands).toMatchObject([{ piped: key, args: expect.arrayContaining(['--key-size=256']) }]);
    for (const wrong of [FIRST.key, Buffer.concat([key, key]), key.subarray(1)])
      expect(await resolveVolume(path).accepts(wrong)).toBe(false);
  });

  it("enrols one with its volume key, and leaves pivy's token as it was", async () => {
    const path = image();
    const volume = resolveVolume(path);
    await enrol(volume, volumeKey, FIRST);
    expect(luksAccepts(path, FIRST.key)).toBe(true);
    expect(await volume.otherWaysIn()).toEqual(['the ebox that pivy-luks wrote']);
    await volume.forget();
    expect(luksMetadata(path)).toEqual(JSON.parse(read(luks.metadataFile).toString()));
  });

  it("reads kbmd's and pivy-zfs's properties", async () => {
    for (const { property, valueFile } of manifest.zfs) {
      const { run, zpool } = zfsStandIn();
      const value = read(valueFile).toString().replace(/\s/g, '');
      zpool(`create -O encryption=on -O keyformat=raw -O ${property}=${value} tank /dev/vda`, FIRST.key);
      const { active, foreign } = await resolveVolume('zfs:tank', run).inspect();
      expect(property.startsWith('rfd77') ? foreign[0] : active).toEqual(Buffer.from(value, 'base64'));
    }
  });

  it('reads every file that pivy-box wrote as a file volume', async () => {
    for (const { file, encoding } of manifest.eboxes) {
      const { active } = await resolveVolume(`file:${interopData('pivy', file)}`).inspect();
      expect(active, file).toEqual(
        encoding === 'base64' ? Buffer.from(read(file).toString(), 'base64') : read(file),
      );
    }
  });
});
