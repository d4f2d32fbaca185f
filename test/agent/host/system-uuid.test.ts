import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { readSystemUuid } from '../../../src/agent/host/system-uuid.js';
import { KbmError } from '../../../src/common/errors.js';
import { scratchFolder } from '../../support/scratch.js';

const AS_STORED = '12699615-ad8f-cd41-bd82-abe6468354b5';
const CORRECTED = '15966912-8fad-41cd-bd82-abe6468354b5';
const [SYSINFO, SMBIOS] = ['sysinfo -p', 'smbios -t SMB_TYPE_SYSTEM'];

const smbios = (...lines) =>
  [
    'ID    SIZE TYPE',
    '1     90   SMB_TYPE_SYSTEM (type 1) (system information)',
    '',
    '  Product: P',
    ...lines,
    '',
  ].join('\n');
const BOTH_ORDERS = smbios(`  UUID: ${AS_STORED}`, `  UUID (Endian-corrected): ${CORRECTED}`);

/** `outputs` is by command line. Null is a failure, and any other program is not installed. */
function onIllumos(outputs) {
  async function run({ program, args }) {
    const stdout = outputs[[program, ...args].join(' ')];
    if (stdout === undefined) throw new KbmError('ProgramMissing', `${program} is not installed`);
    return stdout === null ? { code: 1, stdout: '', stderr: 'failed' } : { code: 0, stdout, stderr: '' };
  }
  return readSystemUuid({ platform: 'sunos', run });
}

describe('the system UUID on illumos', () => {
  it.each([
    [
      "Triton's on SmartOS",
      { [SYSINFO]: `Boot_UUID='x'\nUUID='${AS_STORED}'\n`, [SMBIOS]: BOTH_ORDERS },
      AS_STORED,
    ],
    ['as Linux shows it elsewhere', { [SMBIOS]: BOTH_ORDERS }, CORRECTED],
    ['as stored if smbios corrects nothing', { [SMBIOS]: smbios(`  UUID: ${AS_STORED}`) }, AS_STORED],
  ])('is %s', async (_, outputs, uuid) => {
    expect(await onIllumos(outputs)).toBe(uuid);
  });

  it.each([
    ['sysinfo fails, though smbios would give another order', { [SYSINFO]: null, [SMBIOS]: BOTH_ORDERS }],
    ['smbios fails', { [SMBIOS]: null }],
    ['smbios shows none', { [SMBIOS]: smbios() }],
    ['it is a placeholder', { [SMBIOS]: smbios('  UUID: 00020003-0004-0005-0006-000700080009') }],
  ])('is refused if %s', async (_, outputs) => {
    await expect(onIllumos(outputs)).rejects.toMatchObject({
      code: 'NoSystemUuid',
      hint: expect.stringContaining('--cn-uuid'),
    });
  });
});

describe('the system UUID on Linux', () => {
  it('is read from the kernel, unless it is missing or a placeholder', async () => {
    const file = join(scratchFolder(), 'product_uuid');
    const read = () => readSystemUuid({ platform: 'linux', file });
    await expect(read()).rejects.toThrow('cannot read');
    writeFileSync(file, `${CORRECTED.toUpperCase()}\n`);
    expect(await read()).toBe(CORRECTED);
    writeFileSync(file, 'ffffffff-ffff-ffff-ffff-ffffffffffff\n');
    await expect(read()).rejects.toThrow('no system UUID of its own');
  });
});
