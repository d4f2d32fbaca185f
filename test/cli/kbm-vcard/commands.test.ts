import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { OBJECTS, parseCertificateObject } from '../../../src/piv/objects.js';
import { openCaDirectory } from '../../../src/vcard/ca-directory.js';
import { createCardFile, readCardFile, virtualCardSource } from '../../../src/vcard/card-file.js';
import { hex, withCard } from '../../support/cards.js';
import { run, start, succeed, until } from '../../support/processes.js';
import { scratchFolder } from '../../support/scratch.js';

describe('kbm-vcard create', () => {
  it('makes a card with the options given, and never replaces one', async () => {
    const file = join(scratchFolder(), 'card.json');
    const flags =
      '--serial 4242 --hidden-serial --management-algorithm aes256 --quirk emptySlotStatus=6A88 --quirk touched=false';
    const { stdout } = await succeed('kbm-vcard', [
      'create',
      file,
      '--firmware',
      '5.7 FIPS',
      ...flags.split(' '),
      '--json',
    ]);
    expect(JSON.parse(stdout)).toEqual({ file, firmware: '5.7.4-fips', serial: 4242, changed: true });
    const state = (await readCardFile(file)).toJSON();
    expect(state.quirks).toEqual({ hiddenSerial: true, emptySlotStatus: 0x6a88, touched: false });
    expect(state.managementKey.algorithm).toBe('aes256');

    const again = await run('kbm-vcard', ['create', file]);
    expect(again).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/already exists\nChoose another name/),
    });
    expect((await readCardFile(file)).toJSON()).toEqual(state);
  });

  it.each([
    ['--firmware 6.0', /no virtual card with firmware "6.0"\nChoose one of .*5\.4\.3/],
    ['--serial 12x', /--serial must be a whole number/],
    ['--quirk hidenSerial', /Did you mean hiddenSerial/],
    ['--firmware 5.2.7 --management-algorithm aes192', /has no aes192 management keys/],
  ])('refuses %s', async (flags, message) => {
    const cwd = scratchFolder();
    const result = await run('kbm-vcard', ['create', 'card.json', ...flags.split(' ')], { cwd });
    expect(result).toMatchObject({ code: 2, stderr: expect.stringMatching(message) });
    expect(readdirSync(cwd)).toEqual([]);
  });
});

describe('the test CA', () => {
  it('is shared through a directory, and its private key stays there', async () => {
    const cwd = scratchFolder();
    await Promise.all(
      ['a', 'b'].map((name) => succeed('kbm-vcard', ['create', name, '--ca-dir', 'ca'], { cwd })),
    );
    const pem = readFileSync(join(cwd, 'ca/ca.pem'), 'utf8');
    expect((await succeed('kbm-vcard', ['ca', 'b'], { cwd })).stdout).toBe(pem);
    expect(statSync(join(cwd, 'ca/test-ca.key')).mode & 0o777).toBe(0o600);
    const { scalar } = await openCaDirectory(join(cwd, 'ca'));
    for (const file of [join(cwd, 'a'), join(cwd, 'b')]) {
      const f9 = await withCard(virtualCardSource(file), (piv) =>
        piv.getObject(OBJECTS.attestationCertificate),
      );
      expect(new X509Certificate(parseCertificateObject(f9)).verify(new X509Certificate(pem).publicKey)).toBe(
        true,
      );
      expect(readFileSync(file, 'utf8')).not.toContain(scalar.toString('hex'));
    }
  });

  it('is the same for all who make it at once', async () => {
    const directory = scratchFolder();
    const [first, ...others] = await Promise.all([1, 2, 3].map(() => openCaDirectory(directory)));
    expect(others).toEqual([first, first]);
  });

  it.each([
    ['ca.pem', /belongs to another CA/],
    ['test-ca.key', /does not hold a test CA/],
  ])("leaves somebody else's %s alone", async (name, message) => {
    const directory = scratchFolder();
    writeFileSync(join(directory, name), 'theirs');
    await expect(openCaDirectory(directory)).rejects.toThrow(message);
    expect([readdirSync(directory), readFileSync(join(directory, name), 'utf8')]).toEqual([[name], 'theirs']);
  });

  it('does not exist before firmware 4.3', async () => {
    const file = join(scratchFolder(), 'card.json');
    await createCardFile(file, { firmware: '4.2.8' });
    expect(await run('kbm-vcard', ['ca', file])).toMatchObject({
      code: 1,
      stdout: '',
      stderr: expect.stringMatching(/4\.3/),
    });
  });
});

describe('kbm-vcard attach', () => {
  it('takes messages in any pieces, comes back after a hang-up, and stops on a signal', async () => {
    const file = join(scratchFolder(), 'card.json');
    await createCardFile(file);
    const vpcd = createServer().listen(0, '127.0.0.1').unref();
    await once(vpcd, 'listening');
    const attach = start('kbm-vcard', ['attach', file, '--port', String(vpcd.address().port)]);
    for (const visit of [1, 2]) {
      const [socket] = await once(vpcd, 'connection');
      let received = '';
      socket.setNoDelay().on('data', (chunk) => (received += chunk.toString('hex')));
      socket.write(hex('0001 01  000a 00a4040005a000000308  0004 00'));
      await until(() => received.endsWith('9000'), 'the answer to SELECT');
      // GET VERSION; then a reset, after which no applet is selected.
      socket.write(hex('fd0000  0001 02  0004 00fd0000'));
      await until(
        () => received.endsWith('0005050403900000026d00'),
        () => `two answers in ${received}`,
      );
      if (visit === 1) socket.destroy();
    }
    expect(await attach.stop()).toMatchObject({
      code: 0,
      stderr: expect.stringMatching(/^Waiting for pcscd.*\n$/),
    });
    vpcd.close();
  });

  it('refuses a bad port, and says how to make a card that is missing', async () => {
    const file = join(scratchFolder(), 'absent.json');
    const result = await run('kbm-vcard', ['attach', file, '--port', '0']);
    expect(result).toMatchObject({ code: 2, stderr: expect.stringMatching(/--port must be/) });
    await expect(virtualCardSource(file).readers()).rejects.toMatchObject({
      code: 'FileNotFound',
      hint: expect.stringContaining('kbm-vcard create'),
    });
    expect(existsSync(file)).toBe(false);
  });
});
