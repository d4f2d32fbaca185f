import { verify } from 'node:crypto';
import { cpSync, existsSync, readdirSync, readFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { ecToKeyObject } from '../../src/common/crypto/ec.js';
import { FACTORY_MANAGEMENT_KEY, FACTORY_PIN } from '../../src/piv/defaults.js';
import { pcscError } from '../../src/piv/pcsc-errors.js';
import { PcscProcess } from '../../src/piv/pcsc-process.js';
import { pcscSource } from '../../src/piv/pcsc.js';
import { createCardFile } from '../../src/vcard/card-file.js';
import { hex, withCard } from '../support/cards.js';
import { describeNeeding, ROOT } from '../support/needs.js';
import { READERS, startPcscd } from '../support/pcscd.js';
import { run, start, until } from '../support/processes.js';
import { scratchFolder } from '../support/scratch.js';

const program = (body, root = ROOT) => [
  '--input-type=module',
  '--eval',
  `import { pcscSource } from ${JSON.stringify(join(root, 'dist/piv/pcsc.js'))};
   import { PivCard } from ${JSON.stringify(join(root, 'dist/piv/card.js'))};
   ${body}`,
];

const serialOf = (source) => withCard(source, (piv) => piv.serial());

const childrenOf = (pid) =>
  readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').split(' ').filter(Boolean);

describe('PC/SC failures', () => {
  it('says what to install when the addon is absent', async () => {
    const root = scratchFolder();
    for (const part of ['package.json', 'dist/piv', 'dist/common']) {
      cpSync(join(ROOT, part), join(root, part), { recursive: true });
    }
    const body = 'await pcscSource().readers().catch((error) => console.log(error.code, error.hint))';
    const { stdout } = await run(process.execPath, program(body, root), { env: { NODE_PATH: '' } });
    expect(stdout).toMatch(/^PcscMissing .*libpcsclite-dev/);
  });

  it('speaks of permission when the daemon hangs up at once, as pcscd does for polkit', async () => {
    const socket = join(scratchFolder(), 'pcscd.comm');
    // The greeting is two writes. A hang-up between them reads as if there were no daemon.
    const GREETING_BYTES = 20;
    const daemon = createServer((client) =>
      client.on('data', () => client.bytesRead >= GREETING_BYTES && client.destroy()),
    ).listen(socket);
    await expect(pcscSource({ socket }).readers()).rejects.toMatchObject({ code: 'PcscDenied' });
    daemon.close();
  });

  it.each([
    ['SCardTransmit error: Access denied.(0x8010006a)', 'NoPcscd', /dropped the connection/],
    ['SCardEstablishContext error: Access denied.(0x8010006a)', 'PcscDenied', /permission/],
    ['SCardConnect error: Card is unresponsive.(0x80100066)', 'CardRemoved', /"reader"/],
    ['SCardConnect error: Card protocol mismatch.(0x8010000f)', 'PcscFailed', /protocol mismatch/],
  ])('reads "%s" as %s', (error, code, message) => {
    expect(pcscError({ error }, 'reader')).toMatchObject({ code, message: expect.stringMatching(message) });
  });
});

describeNeeding(['pcscd'], 'PC/SC through pcscd', () => {
  let pcscd;
  let files;

  beforeAll(async () => {
    files = [1, 2].map((serial) => join(scratchFolder(), `${serial}.json`));
    await Promise.all(files.map((file, index) => createCardFile(file, { serial: index + 1 })));
    pcscd = await startPcscd();
    expect(await pcscd.source.readers()).toEqual([]);
    await pcscd.insert(files[0]);
  });

  it('lists only readers with a card', async () => {
    const names = async () => (await pcscd.source.readers()).map(({ name }) => name);
    expect(await names()).toEqual([READERS[0]]);
    await pcscd.insert(files[1], 1);
    expect(await names()).toEqual(READERS);
    await pcscd.remove(1);
    expect(await names()).toEqual([READERS[0]]);
  });

  it('signs, moves long objects, and leaves no PIN verified', async () => {
    await withCard(pcscd.source, async (piv) => {
      await piv.authenticate(FACTORY_MANAGEMENT_KEY);
      const key = ecToKeyObject(await piv.generateKey(0x9a, 'nistp256'));
      const contents = Buffer.alloc(3000, 'long object');
      await piv.putObject(0x5fc10d, contents);
      expect(await piv.getObject(0x5fc10d)).toEqual(contents);
      await piv.verifyPin(FACTORY_PIN);
      expect(verify('sha256', contents, key, await piv.sign(0x9a, key, contents))).toBe(true);
      expect(await piv.pinTries()).toBe('verified');
    });
    expect(await withCard(pcscd.source, (piv) => piv.pinTries())).toBe(3);
  });

  it('waits for another program, gives up in the end, and inherits nothing when that one is killed', async () => {
    const body = `const [reader] = await pcscSource().readers();
      await (await PivCard.select(await reader.connect())).verifyPin('${FACTORY_PIN}');
      console.log('holding');
      process.stdin.resume();`;
    const holder = start(process.execPath, program(body), { env: pcscd.env, input: null });
    await holder.waitFor(/holding/);
    const impatient = pcscSource({ socket: pcscd.socket, busyTimeout: 100 });
    await expect(serialOf(impatient)).rejects.toMatchObject({ code: 'ReaderBusy' });
    const patient = pcscSource({ socket: pcscd.socket, busyTimeout: 90_000 });
    const tries = withCard(patient, (piv) => piv.pinTries());
    await holder.stop('SIGKILL');
    expect(await tries).toBe(3);
  });

  it('reports a card that is pulled out, and finds the next', async () => {
    const [reader] = await pcscd.source.readers();
    await withCard(pcscd.source, async (piv) => {
      await pcscd.remove();
      await expect(piv.pinTries()).rejects.toMatchObject({ code: 'CardRemoved' });
    });
    await expect(reader.connect()).rejects.toMatchObject({ code: 'CardRemoved' });
    await pcscd.insert(files[1]);
    expect(await serialOf(pcscd.source)).toBe(2);
  });

  it('reports a stopped pcscd, and works again once it is back', async () => {
    const serial = await serialOf(pcscd.source);
    await withCard(pcscd.source, async (piv) => {
      await pcscd.stop();
      await expect(piv.pinTries()).rejects.toMatchObject({ code: 'NoPcscd' });
    });
    await expect(pcscd.source.readers()).rejects.toMatchObject({ code: 'NoPcscd' });
    await pcscd.start();
    expect(await serialOf(pcscd.source)).toBe(serial);
    await pcscd.restart();
    expect(await serialOf(pcscd.source)).toBe(serial);
  });

  it('gives up on a card that stops answering', async () => {
    const { child } = await pcscd.insert(files[0]);
    const helper = new PcscProcess(pcscd.socket);
    await helper.call({ call: 'connect', reader: READERS[0] }, 90_000);
    child.kill('SIGSTOP');
    const answer = helper.call({ call: 'transmit', command: hex('00fd0000') }, 200);
    await expect(answer).rejects.toMatchObject({ code: 'PcscTimeout' });
    child.kill('SIGCONT');
    expect(await serialOf(pcscd.source)).toBe(1);
  });

  it("gives up on a card in another program's transaction", async () => {
    const script = `import sys; from smartcard.scard import *
context = SCardEstablishContext(SCARD_SCOPE_USER)[1]
card = SCardConnect(context, '${READERS[0]}', SCARD_SHARE_SHARED, SCARD_PROTOCOL_T1)[1]
print('began', SCardBeginTransaction(card), flush=True); sys.stdin.read()`;
    // ykman brings this module.
    const holder = start('/usr/bin/python3', ['-c', script], { env: pcscd.env, input: null });
    await holder.waitFor(/began 0/);
    const [reader] = await pcscSource({ socket: pcscd.socket, busyTimeout: 100 }).readers();
    await expect(reader.connect()).rejects.toMatchObject({ code: 'ReaderBusy' });
    await holder.stop();
    expect(await serialOf(pcscd.source)).toBe(1);
  });

  it('holds no descriptor or process after more uses than pcscd has contexts', async () => {
    const body = `const source = pcscSource();
      process.stdin.resume();
      console.log('before');
      await new Promise((resolve) => process.stdin.once('data', resolve));
      for (let use = 0; use < 55; use++) await (await (await source.readers())[0].connect()).close();
      console.log('after');`;
    const user = start(process.execPath, program(body), { env: pcscd.env, input: null });
    const descriptors = () => readdirSync(`/proc/${user.child.pid}/fd`).length;
    await user.waitFor(/before/);
    const before = descriptors();
    user.child.stdin.write('go');
    await user.waitFor(/after/);
    await until(() => childrenOf(user.child.pid).length === 0, 'the helper to end');
    // libuv keeps one in reserve from the first pipe on.
    await until(() => descriptors() <= before + 1, 'descriptors to be closed');
    user.child.stdin.end();
    expect((await user.finished).code).toBe(0);
  });

  it('lets a program end that still holds a card', async () => {
    const body = 'await (await pcscSource().readers())[0].connect(); console.log("connected")';
    const result = await run(process.execPath, program(body), { env: pcscd.env });
    expect(result).toMatchObject({ code: 0, stdout: 'connected\n' });
    expect(await withCard(pcscd.source, (piv) => piv.pinTries())).toBe(3);
  });

  it('finds nothing in a pcscd without readers, which hides the drivers and ends without a trace', async () => {
    const bare = await startPcscd({ readers: false });
    expect(await bare.source.readers()).toEqual([]);
    const first = readFileSync(join(bare.folder, 'pid'), 'utf8').trim();
    const [daemon] = childrenOf(first);
    expect(readdirSync(`/proc/${daemon}/root/usr/lib/pcsc/drivers`)).toEqual([]);
    await bare.close();
    await until(() => !existsSync(`/proc/${daemon}`), 'pcscd to end');
  });
});
