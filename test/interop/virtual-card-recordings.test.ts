import { createPublicKey, verify, X509Certificate } from 'node:crypto';
import { expect, it } from 'vitest';
import { x509 } from '../../src/common/crypto/certificate-builder.js';
import { decryptBlock, KEY_ALGORITHMS, nameOf } from '../../src/piv/algorithms.js';
import { INS } from '../../src/piv/instructions.js';
import { parsePublicKey } from '../../src/piv/public-key.js';
import { parseTlv, unwrap } from '../../src/piv/tlv.js';
import { KEY_KINDS, rsaPrivateKey } from '../../src/vcard/slot-key.js';
import { VirtualCard } from '../../src/vcard/virtual-card.js';
import { joinExchanges, signedMessage, yubikeyRecordings } from '../support/apdu-recordings.js';
import { hex } from '../support/cards.js';
import { describeNeeding } from '../support/needs.js';
import { seededRandom } from '../support/random.js';

/** There is no virtual NEO. The host's side of these is tested. */
const LEFT_OUT = ['yk-neo-3.3.7/TestGetSerialNumber.txt', 'yk-neo-3.3.7/TestGetStatus.txt'];

const inside = (data, ...path) => unwrap(data, path, 'the recording');
const contentsRead = (exchanges) =>
  inside(exchanges.find(({ ins }) => ins === INS.getData).reply, 0x53).toString('hex');

/** By size in bytes, two numbers that give a prime when added to C0 00 .. 00. Searching would take half a minute. */
const PRIME_OFFSETS = { 64: [761, 1505], 128: [1037, 1697], 192: [1837, 2617], 256: [439, 469] };

function randomWithPrimes() {
  const seeded = seededRandom('replay');
  let drawn = 0;
  return (size) => {
    if (!PRIME_OFFSETS[size]) return seeded(size);
    const prime = Buffer.alloc(size).fill(0xc0, 0, 1);
    prime.writeUInt16BE(PRIME_OFFSETS[size][drawn++ % 2], size - 2);
    return prime;
  };
}

function withFactoryAttestation(state, exchanges) {
  state.objects['5fff01'] = contentsRead(exchanges);
  const secret = KEY_KINDS.rsa2048.generate(randomWithPrimes()).toString('hex');
  Object.assign(state.keys.f9, { algorithm: 'rsa2048', secret });
}

/** How a key differed from a new one when its recording began. */
const STARTING_STATES = {
  'yk-5.4.3/TestAttestation.txt': withFactoryAttestation,
  'yk-5.7.1/TestAttestation.txt': withFactoryAttestation,
  'yk-5.7.1/TestChangeManagementKey.txt': (state) => (state.managementKey.algorithm = '3des'),
  'yk-5.7.1/TestSetRetries.txt': (state) => {
    Object.assign(state.pin, { triesAllowed: 5, triesLeft: 5 });
    Object.assign(state.puk, { triesAllowed: 10, triesLeft: 10 });
  },
  'report-5.1.2': (state) => (state.quirks.hiddenSerial = true),
  'report-5.7.4': (state, exchanges) => (state.objects['5fc102'] = contentsRead(exchanges)),
};

function attestedFields(der) {
  const { subject, issuer, notBefore, notAfter, extensions, signatureAlgorithm } = new x509.X509Certificate(
    der,
  );
  const values = extensions.map(({ rawData }) => Buffer.from(rawData).toString('hex'));
  return { subject, issuer, notBefore, notAfter, values, signatureAlgorithm };
}

/** Sends a recording's commands to a virtual card, and compares. Only new keys and their results may differ. */
class Replay {
  /** What the card draws next, in place of random bytes. */
  #injected;
  /** The last key generated: its public fields on the hardware and here, and the key here. */
  #key;

  static async run({ name, firmware, serial, atr, exchanges }) {
    const replay = new Replay();
    const seeded = randomWithPrimes();
    const state = (await VirtualCard.create({ firmware, serial, random: seeded })).toJSON();
    STARTING_STATES[name]?.(state, exchanges);
    replay.card = VirtualCard.fromJSON(state, { random: (size) => replay.#injected ?? seeded(size) });
    if (atr) expect(replay.card.atr.toString('hex')).toBe(atr);
    const transport = replay.card.connect();
    // This report begins with PIV selected.
    if (name === 'report-4.3.7') await transport.transmit(hex('00a4040005a000000308'));
    for (const [index, real] of exchanges.entries()) {
      replay.#injectWitness(real, exchanges[index + 1]);
      const wire = [];
      for (const [command] of real.wire)
        wire.push([command, (await transport.transmit(hex(command))).toString('hex')]);
      const statuses = (pairs) =>
        pairs.map(([command, reply]) => `${command.slice(0, 8)} ${reply.slice(-4)}`);
      expect(statuses(wire)).toEqual(statuses(real.wire));
      replay.#compare(real, joinExchanges(wire)[0].reply);
    }
  }

  /** The host's answer to a witness is the block that the hardware drew, unless the host had a wrong key. */
  #injectWitness(real, next) {
    const asksForWitness = real.ins === INS.generalAuthenticate && real.data.equals(hex('7c028000'));
    this.#injected = undefined;
    if (!asksForWitness) return;
    const { algorithm, key } = this.card.toJSON().managementKey;
    this.#injected =
      next.status === 0x9000
        ? inside(next.data, 0x7c, 0x80)
        : decryptBlock({ algorithm, key: hex(key) }, inside(real.reply, 0x7c, 0x80));
  }

  #compare(real, reply) {
    if (real.ins === INS.generateKey) return this.#compareNewKey(real, reply);
    if (real.ins === INS.attest) return this.#compareAttestation(real, reply);
    if (real.ins === INS.generalAuthenticate && real.p2 !== 0x9b) return this.#compareResult(real, reply);
    // The virtual card is a USB-A keychain, and the recorded 5.4.3 was a USB-C one.
    const [theirs, ours] = real.ins === 0x1d ? ['040103', '040101'] : (this.#key?.fields ?? ['', '']);
    expect(reply.toString('hex')).toBe(real.reply.toString('hex').replace(theirs, ours));
  }

  #compareNewKey(real, reply) {
    const [theirs, ours] = [real.reply, reply].map((data) => inside(data, 0x7f49));
    const shape = (fields) => [...parseTlv(fields, 'a key')].map(([tag, value]) => [tag, value.length]);
    expect(shape(ours)).toEqual(shape(theirs));
    expect(reply.subarray(0, -ours.length)).toEqual(real.reply.subarray(0, -theirs.length));
    const algorithm = nameOf(KEY_ALGORITHMS, inside(real.data, 0xac, 0x80)[0]);
    this.#key = {
      fields: [theirs.toString('hex'), ours.toString('hex')],
      object: parsePublicKey(algorithm, ours),
    };
  }

  #compareResult(real, reply) {
    const [theirs, ours] = [real.reply, reply].map((data) => inside(data, 0x7c, 0x82));
    const digest = parseTlv(inside(real.data, 0x7c), 'the command').get(0x81);
    const isEcdsa = digest && this.#key.object.asymmetricKeyType === 'ec';
    if (isEcdsa) expect(inside(ours, 0x30, 0x02).length).toBeGreaterThan(30);
    else expect(ours.length).toBe(theirs.length);
    const message = digest && signedMessage(digest);
    if (message) expect(verify('sha256', message, this.#key.object, ours)).toBe(true);
  }

  #compareAttestation(real, reply) {
    const { values, ...theirs } = attestedFields(real.reply);
    const keychain = values.map((value) => value.replace(/(82c40a03090401)..$/, '$101'));
    expect(attestedFields(reply)).toEqual({ ...theirs, values: keychain });
    const certificate = new X509Certificate(reply);
    expect(certificate.publicKey.equals(this.#key.object)).toBe(true);
    expect(certificate.verify(createPublicKey(rsaPrivateKey(hex(this.card.toJSON().keys.f9.secret))))).toBe(
      true,
    );
  }
}

describeNeeding(['interop-data'], 'the virtual card against recordings of real YubiKeys', () => {
  const replayed = yubikeyRecordings().filter(({ name }) => !LEFT_OUT.includes(name));

  it('has all but those of the NEO', () => expect(replayed).toHaveLength(106));

  it.each(replayed.map((recording) => [recording.name, recording]))('%s', (_, recording) =>
    Replay.run(recording),
  );

  it('notices a card that behaves otherwise', async () => {
    const recording = replayed.find(({ name }) => name === 'report-4.3.7');
    await expect(Replay.run({ ...recording, firmware: '5.4.3' })).rejects.toThrow(/63c3/);
  });
});
