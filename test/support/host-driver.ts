// Runs our host code over a recorded exchange: it must send the recorded command and understand the reply.
import { verify, X509Certificate } from 'node:crypto';
import { expect } from 'vitest';
import { EcPrivateKey, ecPublicKey, ecToKeyObject, isCurve } from '../../src/common/crypto/ec.js';
import * as tables from '../../src/piv/algorithms.js';
import { exchange as exchangeApdu } from '../../src/piv/apdu.js';
import { PivCard } from '../../src/piv/card.js';
import { FACTORY_MANAGEMENT_KEY } from '../../src/piv/defaults.js';
import { formatFirmware } from '../../src/piv/firmware.js';
import { APPLETS, INS } from '../../src/piv/instructions.js';
import * as objects from '../../src/piv/objects.js';
import { parsePublicKey } from '../../src/piv/public-key.js';
import { parseTlv, unwrap } from '../../src/piv/tlv.js';
import { joinExchanges, signedMessage } from './apdu-recordings.js';
import { hex, scriptedTransport } from './cards.js';

const { nameOf } = tables;
const inside = (data, ...path) => unwrap(data, path, 'the recording');
const text = (padded) => padded.toString('latin1').replace(/\xff+$/, '');
const repliesOf = ({ wire }) =>
  wire.filter(([command]) => !command.startsWith('10')).map(([, reply]) => reply);
const commandOf = ({ ins, p1, p2, data }) => Buffer.concat([Buffer.of(ins, p1, p2), data]).toString('hex');

/** Answers with the replies of `steps`, and checks the commands of those that are recorded exchanges. */
async function play(steps, call, { sameCommands = true } = {}) {
  const replies = ['9000', ...steps.flatMap((step) => (step.wire ? repliesOf(step) : step))];
  const wire = [];
  const transport = scriptedTransport((command) => {
    wire.push([command.toString('hex'), command[0] === 0x10 ? '9000' : replies.shift()]);
    return wire.at(-1)[1];
  });
  try {
    return await call(await PivCard.select(transport), transport);
  } finally {
    expect(replies).toEqual([]);
    const sent = joinExchanges(wire).slice(1);
    for (const [index, step] of steps.entries()) {
      if (sameCommands && step.wire) expect(commandOf(sent[index])).toBe(commandOf(step));
    }
  }
}

async function expectPinOutcome(real, kind, call) {
  const outcome = await play([real], call).catch((error) => error);
  if (real.status === 0x9000) return expect(outcome).toBeUndefined();
  const triesLeft = real.status === 0x6983 ? 0 : real.status - 0x63c0;
  expect(outcome).toMatchObject({ triesLeft, code: triesLeft ? `Wrong${kind}` : `${kind}Blocked` });
}

const halves = ({ data }) => [text(data.subarray(0, 8)), text(data.subarray(8))];

async function authenticate(real, next) {
  if (!real.data.equals(hex('7c028000')))
    return real.data.includes(hex('abababab')) ? undefined : 'one-way authentication';
  const algorithm = nameOf(tables.MANAGEMENT_ALGORITHMS, real.p1);
  const fits = (key) =>
    tables
      .decryptBlock({ algorithm, key }, inside(real.reply, 0x7c, 0x80))
      .equals(inside(next.data, 0x7c, 0x80));
  const key = [FACTORY_MANAGEMENT_KEY, Buffer.alloc(24, 0xab)].find(fits);
  const metadata = algorithm === '3des' ? '6d00' : '01010a9000';
  const call = (piv) => piv.authenticate(key, (size) => Buffer.alloc(size, 0xab));
  expect(await play([metadata, real, next], call)).toBe(next.status === 0x9000);
}

async function useKey(real, seen) {
  const fields = parseTlv(inside(real.data, 0x7c), 'the command');
  const algorithm = nameOf(tables.KEY_ALGORITHMS, real.p1);
  const result = inside(real.reply, 0x7c, 0x82);
  if (fields.has(0x85)) {
    const peer = ecPublicKey(algorithm, fields.get(0x85));
    seen.secret = await play([real], (piv) => piv.ecdh(real.p2, peer));
    return expect(seen.secret).toEqual(result);
  }
  // The reply never showed an imported key, and any key on its curve picks the algorithm.
  const key = seen.keys[real.p2] ?? ecToKeyObject(EcPrivateKey.generate(algorithm).publicKey);
  // The recorded program hashed with SHA-256 on P-384 too, where we use SHA-384.
  const message = signedMessage(fields.get(0x81));
  const sameCommands = message !== undefined && algorithm !== 'nistp384';
  const signature = await play([real], (piv) => piv.sign(real.p2, key, message ?? hex('00')), {
    sameCommands,
  });
  expect(signature).toEqual(result);
  if (!message) return;
  expect(verify('sha256', message, key, signature)).toBe(true);
  seen.verified++;
}

async function generateKey(real, seen) {
  const fields = parseTlv(inside(real.data, 0xac), 'the command');
  const algorithm = nameOf(tables.KEY_ALGORITHMS, fields.get(0x80)[0]);
  const pinPolicy = nameOf(tables.PIN_POLICIES, fields.get(0xaa)?.[0]);
  const touchPolicy = nameOf(tables.TOUCH_POLICIES, fields.get(0xab)?.[0]);
  // We never ask for RSA keys, but read them in metadata with the same parser.
  const generate = async (piv, transport) =>
    isCurve(algorithm)
      ? ecToKeyObject(await piv.generateKey(real.p2, algorithm, { pinPolicy, touchPolicy }))
      : parsePublicKey(algorithm, inside((await exchangeApdu(transport, real)).data, 0x7f49));
  const outcome = play([real], generate);
  if (real.status !== 0x9000) return expect(outcome).rejects.toMatchObject({ status: real.status });
  seen.keys[real.p2] = await outcome;
  seen.generated = { algorithm, ...(pinPolicy && { pinPolicy }), ...(touchPolicy && { touchPolicy }) };
}

async function getMetadata(real, seen) {
  const kind = { 0x80: 'pin', 0x81: 'puk' }[real.p2];
  const ask = (piv) =>
    kind ? piv.pinMetadata(kind) : real.p2 === 0x9b ? piv.managementKeyMetadata() : piv.keyMetadata(real.p2);
  const metadata = await play([real], ask);
  if (real.status !== 0x9000) return expect(metadata).toBeUndefined();
  const { reply } = real;
  if (kind)
    return expect(metadata).toEqual({
      isDefault: reply[5] === 1,
      triesAllowed: reply[8],
      triesLeft: reply[9],
    });
  expect({ ...tables.KEY_ALGORITHMS, ...tables.MANAGEMENT_ALGORITHMS }[metadata.algorithm]).toBe(reply[2]);
  if (real.p2 === 0x9b) return expect(metadata.isDefault).toBe(reply.at(-1) === 1);
  if (seen.generated)
    expect(metadata).toMatchObject({ ...seen.generated, origin: reply[9] === 1 ? 'generated' : undefined });
  expect(metadata.publicKey.equals((seen.keys[real.p2] ??= metadata.publicKey))).toBe(true);
}

const PARSERS = {
  [objects.OBJECTS.chuid]: objects.parseChuid,
  [objects.OBJECTS.ccc]: objects.parseCcc,
  [objects.OBJECTS.printedInformation]: objects.parsePrintedInformation,
};
const idOf = ({ data }) => inside(data, 0x5c).readUIntBE(0, inside(data, 0x5c).length);

function parseObject(id, contents, seen) {
  const slot = [0x9a, 0x9c, 0x9d, 0x9e, 0xf9].find(
    (candidate) => objects.certificateObject(candidate) === id,
  );
  seen.objects[id] = slot
    ? new X509Certificate(objects.parseCertificateObject(contents))
    : PARSERS[id]?.(contents);
  if (slot) seen.keys[slot] ??= seen.objects[id].publicKey;
}

/** Each returns nothing, or the name of a command that our host never sends. */
const DRIVERS = {
  async [INS.select](real, seen, next) {
    if (real.data.subarray(0, 7).equals(APPLETS.otp)) {
      if (next.ins !== 0x01) return 'OTP status';
      seen.serial = await play(['6d00', real, next, '9000'], (piv) => piv.serial());
    } else if (real.data.equals(APPLETS.management)) {
      seen.info = await play(['0504039000', real, next, '9000'], (piv) => piv.deviceInfo());
      seen.serial = seen.info.serial;
    } else {
      const piv = await PivCard.select(scriptedTransport(repliesOf(real)));
      expect(piv !== undefined).toBe(real.status === 0x9000);
    }
  },
  // The second halves of the detours above.
  0x01: () => undefined,
  0x1d: () => undefined,
  0x03: () => 'OTP status',
  [INS.moveKey]: () => 'move key',
  [INS.importKey]: () => 'import key',
  async [INS.getVersion](real, seen) {
    seen.firmware = formatFirmware(await play([real], (piv) => piv.version()));
  },
  async [INS.getSerial](real, seen) {
    seen.serial = await play([real], (piv) => piv.serial());
  },
  async [INS.verify](real) {
    if (real.p1 === 0xff) return 'log out';
    if (real.data.length) return expectPinOutcome(real, 'Pin', (piv) => piv.verifyPin(text(real.data)));
    const expected =
      { 0x9000: 'verified', 0x6983: 0, 0x6d00: 'CardRefused' }[real.status] ?? real.status - 0x63c0;
    expect(await play([real], (piv) => piv.pinTries()).catch(({ code }) => code)).toBe(expected);
  },
  [INS.changeReference]: (real) =>
    real.p2 === 0x80
      ? expectPinOutcome(real, 'Pin', (piv) => piv.changePin(...halves(real)))
      : expectPinOutcome(real, 'Puk', (piv) => piv.changePuk(...halves(real))),
  [INS.resetRetryCounter]: (real) =>
    expectPinOutcome(real, 'Puk', (piv) => piv.resetRetryCounter(...halves(real))),
  [INS.setRetries]: (real) => play([real], (piv) => piv.setRetries(real.p1, real.p2)),
  [INS.reset]: (real) => play(['6983', '6983', real], (piv) => piv.reset()),
  [INS.setManagementKey](real) {
    const key = { algorithm: nameOf(tables.MANAGEMENT_ALGORITHMS, real.data[0]), key: real.data.subarray(3) };
    return play([real], (piv) => piv.setManagementKey(key));
  },
  [INS.generalAuthenticate]: (real, seen, next) =>
    real.p2 === 0x9b ? authenticate(real, next) : useKey(real, seen),
  [INS.generateKey]: generateKey,
  [INS.getMetadata]: getMetadata,
  async [INS.attest](real, seen) {
    const der = await play([real], (piv) => piv.attest(real.p1));
    expect(der !== undefined).toBe(real.status === 0x9000);
    if (der) seen.attestation = new X509Certificate(der);
  },
  async [INS.getData](real, seen) {
    const contents = await play([real], (piv) => piv.getObject(idOf(real)));
    expect(contents !== undefined).toBe(real.status === 0x9000);
    if (contents) parseObject(idOf(real), contents, seen);
  },
  async [INS.putData](real, seen) {
    await play([real], (piv) => piv.putObject(idOf(real), inside(real.data, 0x53)));
    parseObject(idOf(real), inside(real.data, 0x53), seen);
  },
};

/** Returns what the host learnt, and in `notSent` the commands that it has no method for. */
export async function driveHost(exchanges) {
  const seen = { keys: {}, objects: {}, verified: 0, notSent: new Set() };
  for (const [index, real] of exchanges.entries()) {
    const notSent = await DRIVERS[real.ins](real, seen, exchanges[index + 1]);
    if (typeof notSent === 'string') seen.notSent.add(notSent);
  }
  return seen;
}
