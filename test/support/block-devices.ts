// Replays fixtures/block-devices/: what lsblk, blkid, lvs and sysfs said on Debian 12 (Linux 6.1, LVM 2.03.16, mdadm 4.2).
// Each device that showed a LUKS header is a small file here, with a header of the same UUID.
import { mkdirSync, readFileSync, realpathSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { KbmError } from '../../src/common/errors.js';
import { addLuksToken, cryptsetup, luksImage, saveImage } from './luks.js';
import { scratchFolder } from './scratch.js';

const TOKEN = { type: 'kbm-ebox', keyslots: ['0'], version: 1, state: 'active', generation: 1, ebox: 'AAAA' };
const headers = new Map();

export function enrolledHeader(uuid) {
  if (!headers.has(uuid)) {
    const path = luksImage();
    cryptsetup(['luksUUID', `--uuid=${uuid}`, path]);
    addLuksToken(path, 0, TOKEN);
    headers.set(uuid, saveImage(path, 32 * 1024));
  }
  return headers.get(uuid);
}

/** `crypttab` and the results speak of /dev, which stands for a scratch folder. cryptsetup only has its arguments noted. */
export function recordedMachine(name, crypttab: string[] = []) {
  const root = realpathSync(scratchFolder());
  const moved = (text) => text.replaceAll('/dev/', `${root}/dev/`);
  const file = new URL(`../../fixtures/block-devices/${name}.json`, import.meta.url);
  const recording = JSON.parse(moved(readFileSync(file, 'utf8')));
  const placed = (...parts) => {
    const path = join(...parts);
    mkdirSync(dirname(path), { recursive: true });
    return path;
  };
  const devices = new Map(recording.lsblk.map((row) => [row.kname, row]));
  [...devices.values()].forEach(({ path, kname, fstype }, index) => {
    const uuid = recording.headers[path];
    writeFileSync(placed(path), uuid ? enrolledHeader(uuid) : '');
    const folder = join(root, 'sys/class/block', kname);
    for (const [attribute, value] of Object.entries(recording.sysfs[kname] ?? {})) {
      if (Array.isArray(value)) for (const each of value) writeFileSync(placed(folder, attribute, each), '');
      else writeFileSync(placed(folder, attribute), `${value}\n`);
    }
    symlinkSync(folder, placed(root, 'sys/block', kname));
    if (fstype !== 'crypto_LUKS') return;
    // A file has no device number, so it reaches its folder in sysfs as an image does.
    writeFileSync(placed(folder, 'loop/backing_file'), path);
    symlinkSync(folder, join(root, 'sys/block', `loop${index}`));
  });
  for (const [link, kname] of Object.entries(recording.links))
    symlinkSync(devices.get(kname).path, placed(root, 'dev/disk', link));
  const paths = { crypttab: join(root, 'crypttab'), sysfs: join(root, 'sys'), devices: join(root, 'dev') };
  writeFileSync(paths.crypttab, moved(crypttab.join('\n')));

  const machine = {
    paths,
    moved,
    plain: (text) => text.replaceAll(root, ''),
    missing: [],
    opened: [],
    async run({ program, args }) {
      if (machine.missing.includes(program))
        throw new KbmError('ProgramMissing', `${program} is not installed`);
      if (program === 'cryptsetup') machine.opened.push(args.slice(-2).map(machine.plain));
      const outputs = {
        lsblk: JSON.stringify({ blockdevices: recording.lsblk }),
        lvs: JSON.stringify({ report: [{ lv: recording.lvs }] }),
        blkid: recording.blkid.join('\n'),
      };
      return { code: 0, stdout: outputs[program] ?? '', stderr: '' };
    },
  };
  return machine;
}
