// Round trips and damage for the parsers that have no such tests beside their code.
import { createHash, createPublicKey, generateKeyPairSync, sign } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { PasteScanner } from '../../src/agent/recovery/paste.js';
import { loadNodeSettings } from '../../src/agent/host/settings.js';
import { buildCertificate, x509 } from '../../src/common/crypto/certificate-builder.js';
import { EcPrivateKey } from '../../src/common/crypto/ec.js';
import { parseEditedJson } from '../../src/common/json.js';
import { formatPem, parsePem } from '../../src/common/crypto/pem.js';
import {
  formatSshKey,
  parseSshBlob,
  parseSshKey,
  samePublicKey,
  toSshBlob,
} from '../../src/common/crypto/ssh-key.js';
import { decodeText } from '../../src/common/text.js';
import { armor } from '../../src/ebox/armor.js';
import { encodeBox, openBox, parseBox, sealBox } from '../../src/ebox/box.js';
import { parseTlv, tlv } from '../../src/piv/tlv.js';
import { readAttestation } from '../../src/protocol/attestation.js';
import { formatSignatureHeader, parseSignatureHeader } from '../../src/protocol/signature-header.js';
import { parseCrypttab, taggedDevicePath } from '../../src/volume/luks/crypttab.js';
import { readHeader } from '../../src/volume/luks/header.js';
import { readLayout, serializeToken } from '../../src/volume/luks/header-tokens.js';
import { forAll } from '../ebox/examples.js';
import { bytes } from '../support/damaged-bytes.js';
import { mutationsOf, unlessRefused } from '../support/mutations.js';
import { seededRandom } from '../support/random.js';
import { scratchFolder } from '../support/scratch.js';

const random = seededRandom('parsers');
const ecKey = EcPrivateKey.generate('nistp256', random);
const file = join(scratchFolder(), 'input');
const saved = (contents) => (writeFileSync(file, contents), file);

/** Each input is refused with one of `codes`, or gives something that `judge` accepts. Both must happen. */
async function survivesDamage(inputs, codes, parse, judge) {
  const outcomes = new Set();
  await forAll(300, inputs, async (input) => {
    const parsed = await unlessRefused(codes, () => parse(input));
    outcomes.add(parsed === undefined);
    if (parsed !== undefined) await judge(parsed, input);
  });
  expect(outcomes.size).toBe(2);
}

/** As editors save text. */
const savings = fc.constantFrom(
  (text) => Buffer.from(text),
  (text) => Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`),
  (text) => Buffer.from(`\ufeff${text}`, 'utf16le'),
  (text) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16(),
);

/** `value` with one part, at any depth, replaced. JavaScript cannot turn the last oddity into text or a number. */
function withOneOddPart(value) {
  const oddity = fc.oneof(
    fc.jsonValue({ maxDepth: 1 }),
    fc.constantFrom(undefined, null, -1, { toString: 0 }),
  );
  const pathsIn = (part) =>
    Object.entries(typeof part === 'object' ? part : {}).flatMap(([name, inner]) => [
      [name],
      ...pathsIn(inner).map((path) => [name, ...path]),
    ]);
  return fc.tuple(fc.constantFrom(...pathsIn(value)), oddity).map(([path, odd]) => {
    const copy = structuredClone(value);
    path.slice(0, -1).reduce((part, name) => part[name], copy)[path.at(-1)] = odd;
    return copy;
  });
}

describe('LUKS2 header and token', () => {
  const COPY_BYTES = 16_384;
  const metadataWith = (token) => ({
    keyslots: {
      1: {
        key_size: 64,
        kdf: { hash: 'sha512', iterations: 1500 },
        area: { offset: '32768', size: '258048' },
      },
    },
    digests: { 0: { segments: ['0'], keyslots: ['1'] } },
    tokens: { 3: JSON.parse(serializeToken(token)) },
    config: { keyslots_size: '16744448' },
  });

  /** With a checksum that holds, so that the damage gets past it. */
  function headerOf(json) {
    const copy = Buffer.alloc(COPY_BYTES);
    copy.write('LUKS\xba\xbe\x00\x02', 'latin1');
    copy.writeBigUInt64BE(BigInt(COPY_BYTES), 8);
    copy.write('sha256', 72);
    Buffer.from(json).copy(copy, 4096);
    createHash('sha256').update(copy).digest().copy(copy, 448);
    return copy;
  }

  async function read(header) {
    const found = await readHeader(saved(header));
    return found && readLayout('it', found);
  }

  const example = metadataWith({
    state: 'staged',
    generation: 2,
    ebox: 'AAAA',
    slot: 1,
    planned: { slot: 1, iterations: 1500 },
  });

  it('reads back any token', () => {
    const tokens = fc.record({
      state: fc.constantFrom('staged', 'active', 'retired'),
      generation: fc.nat(),
      ebox: fc.base64String(),
      slot: fc.option(fc.nat(31), { nil: undefined }),
      planned: fc.option(fc.record({ slot: fc.integer({ min: 2, max: 31 }), iterations: fc.nat() }), {
        nil: undefined,
      }),
    });
    return forAll(100, tokens, async (token) => {
      const layout = await read(headerOf(JSON.stringify(metadataWith(token))));
      expect([layout[token.state]].flat()).toEqual([{ ...token, id: 3, hasSeveralSlots: false }]);
      expect(layout.header.slots).toMatchObject([
        { id: 1, opensData: true, keyBytes: 64, areaSize: 258_048 },
      ]);
    });
  });

  it.each([
    ['bytes', mutationsOf(Buffer.from(JSON.stringify(example)))],
    ['values', withOneOddPart(example).map((odd) => JSON.stringify(odd))],
    [
      'values in the token',
      withOneOddPart(example.tokens[3]).map((odd) => JSON.stringify({ ...example, tokens: { 3: odd } })),
    ],
  ])('survives damaged %s, and never finds a second token', (_, inputs) =>
    survivesDamage(inputs.map(headerOf), ['DamagedEbox', 'UnsupportedVersion'], read, ({ active, retired }) =>
      expect([active, retired]).toEqual([undefined, []]),
    ),
  );

  it('finds no header in one that is cut short', () => {
    const header = headerOf(JSON.stringify(example));
    return forAll(50, fc.nat(COPY_BYTES - 1), async (length) =>
      expect(await read(header.subarray(0, length))).toBeUndefined(),
    );
  });
});

describe('crypttab', () => {
  const word = fc.stringMatching(/^[a-z/][\w/=.\\ -]{4,12}$/);
  const entries = fc.array(
    fc.record({
      name: word,
      device: word,
      keyFile: fc.option(word, { nil: undefined }),
      options: fc.array(word, { maxLength: 3 }),
    }),
  );
  const escaped = (field) =>
    field.replace(/[\\ ]/g, (sign) => `\\${sign.charCodeAt(0).toString(8).padStart(3, '0')}`);
  const lineOf = ({ name, device, keyFile = 'none', options }) =>
    [name, device, keyFile, options.join()].map(escaped).join(' \t');

  it('reads back any entries, however saved', () =>
    forAll(100, fc.tuple(entries, savings), ([written, save]) =>
      expect(parseCrypttab(decodeText(save(['# a comment', ...written.map(lineOf)].join('\n'))))).toEqual(
        written,
      ),
    ));

  it('keeps damage to its own line, and a tag within /dev/disk', () =>
    forAll(300, mutationsOf(Buffer.from('data LABEL="a/../b\\040c" none luks,discard')), (line) => {
      const parsed = parseCrypttab(`${line}\nlast /dev/sdb`);
      expect(parsed.at(-1)).toEqual({ name: 'last', device: '/dev/sdb', options: [] });
      expect(taggedDevicePath(parsed[0].device) ?? '').toMatch(/^(\/dev\/disk\/by-[a-z]+\/[^/]+)?$/);
    }));
});

describe('PEM', () => {
  const blocks = fc.array(
    fc.record({ label: fc.constantFrom('CERTIFICATE', 'EC PRIVATE KEY'), der: bytes(1, 200) }),
  );

  it('reads back any blocks, however saved', () =>
    forAll(100, fc.tuple(blocks, savings), ([written, save]) =>
      expect(
        parsePem(save(written.map(({ label, der }) => formatPem(label, der)).join('text between\n'))),
      ).toEqual(written),
    ));

  it('refuses damage or reads it consistently, and gives no part of a block that is cut short', async () => {
    const text = Buffer.from(formatPem('CERTIFICATE', random(100)));
    await survivesDamage(mutationsOf(text), ['BadPem'], parsePem, (found) =>
      expect(parsePem(found.map(({ label, der }) => formatPem(label, der)).join(''))).toEqual(found),
    );
    for (let length = 0; length < text.length; length++)
      expect([undefined, [], parsePem(text)]).toContainEqual(
        await unlessRefused(['BadPem'], () => parsePem(text.subarray(0, length))),
      );
  });
});

describe('SSH keys', () => {
  const keys = {
    ...Object.fromEntries(
      ['nistp256', 'nistp384', 'nistp521'].map((curve) => [
        curve,
        createPublicKey(EcPrivateKey.generate(curve, random).toKeyObject()),
      ]),
    ),
    rsa: generateKeyPairSync('rsa', { modulusLength: 1024 }).publicKey,
    ed25519: generateKeyPairSync('ed25519').publicKey,
  };

  it('reads back a key, however wrapped, saved and commented', () => {
    const shapes = fc.tuple(
      fc.constantFrom(...Object.values(keys)),
      fc.integer({ min: 20, max: 200 }),
      fc.string(),
      savings,
    );
    return forAll(100, shapes, ([key, width, comment, save]) => {
      const [type, base64] = formatSshKey(key).split(' ');
      const wrapped = base64.match(new RegExp(`.{1,${width}}`, 'g')).join('\n');
      expect(samePublicKey(parseSshKey(save(`${type} ${wrapped} ${comment}\n`)), key)).toBe(true);
    });
  });

  it.each(['nistp256', 'rsa', 'ed25519'])('survives a damaged %s key', async (name) => {
    const [key, blob] = [keys[name], toSshBlob(keys[name])];
    const line = Buffer.from(formatSshKey(key));
    const inputs = fc.oneof(
      mutationsOf(line),
      mutationsOf(blob).map((each) => `ssh-key ${each.toString('base64')}`),
    );
    // Only a point on a curve can show damage: most other changes give some RSA or Ed25519 key.
    await survivesDamage(inputs, ['BadKey'], parseSshKey, (found) =>
      expect(samePublicKey(name === 'nistp256' ? key : parseSshKey(formatSshKey(found)), found)).toBe(true),
    );
    for (let length = 0; length < blob.length; length++)
      expect(() => parseSshBlob(blob.subarray(0, length))).toThrow(
        expect.objectContaining({ code: 'BadKey' }),
      );
  });
});

describe('settings', () => {
  const example = {
    url: ['https://a', 'https://b'],
    card: '123',
    open: false,
    logLevel: 'warn',
    cnUuid: '15966912-8fad-41cd-bd82-abe6468354b5',
  };
  const load = (contents) => loadNodeSettings(saved(contents), {}, {});

  it('reads back any JSON, with comments and a trailing comma added', () =>
    forAll(200, fc.json(), (json) =>
      expect(parseEditedJson(`// a "note\n[${json}, /* , */ ]`, 'it')).toEqual([JSON.parse(json)]),
    ));

  it('reads back a file, however saved', () =>
    forAll(
      30,
      fc.tuple(fc.subarray(Object.entries(example)).map(Object.fromEntries), savings),
      async ([settings, save]) =>
        expect(await load(save(JSON.stringify(settings, undefined, 2)))).toMatchObject(settings),
    ));

  it.each([
    ['bytes', mutationsOf(Buffer.from(JSON.stringify(example, undefined, 2)))],
    ['values', withOneOddPart(example).map((odd) => JSON.stringify(odd))],
  ])('gives no setting of the wrong type from damaged %s', (_, inputs) =>
    survivesDamage(
      inputs,
      ['BadJson', 'BadSetting', 'BadEncoding'],
      load,
      ({ url = [], card = '', open, logLevel }) => {
        expect([...url, card].filter((text) => typeof text !== 'string')).toEqual([]);
        expect(`${open} ${logLevel}`).toMatch(/^(true|false) (warn|info)$/);
      },
    ),
  );
});

describe('pasted text', () => {
  const boxOf = (message) => encodeBox(sealBox(ecKey.publicKey, message, {}, random));
  function messagesIn(text) {
    const scanner = new PasteScanner();
    const found = [...text.split('\n').flatMap((line) => scanner.addLine(line)), ...scanner.clear()];
    const open = ({ bytes }) =>
      unlessRefused(['DamagedBox', 'WrongKey'], () => openBox(parseBox(bytes), ecKey));
    return Promise.all(found.filter(({ kind }) => kind === 'message').map(open));
  }

  it('gives back any messages', () =>
    forAll(30, fc.array(bytes(1, 100), { maxLength: 3 }), async (messages) =>
      expect(
        await messagesIn(messages.map((each) => armor(boxOf(each), 'response')).join('Regards\n')),
      ).toEqual(messages),
    ));

  it('never gives another message from a damaged one, and still finds the next', () => {
    const [first, next] = [random(37), random(37)];
    const following = armor(boxOf(next), 'response');
    return forAll(200, mutationsOf(Buffer.from(armor(boxOf(first), 'response'))), async (text) =>
      expect([[next], [first, next]]).toContainEqual(
        (await messagesIn(`${text}\n${following}`)).filter(Boolean),
      ),
    );
  });
});

it('TLV refuses changed bytes, or gives values that are in its input', () => {
  const fields = Buffer.concat([tlv(0x53, random(3)), tlv(0x7f49, random(130)), tlv(0x5fc102, random(2))]);
  return survivesDamage(
    mutationsOf(fields),
    ['BadCardData'],
    (input) => parseTlv(input, 'it'),
    (found, input) => expect([...found.values()].filter((value) => !input.includes(value))).toEqual([]),
  );
});

it('a signature header that is cut short is refused', async () => {
  const header = { keyId: 'card', algorithm: 'ecdsa-sha256', covered: ['date'], signature: random(70) };
  const text = formatSignatureHeader(header);
  for (let length = 0; length < text.length; length++)
    expect(() => parseSignatureHeader(text.slice(0, length))).toThrow(
      expect.objectContaining({ code: 'BadSignature' }),
    );
});

it("an attestation gives back any card's facts", () => {
  const key = ecKey.toKeyObject();
  const extension = (arc, value) => new x509.Extension(`1.3.6.1.4.1.41482.3.${arc}`, false, value);
  const serials = fc.integer({ min: 0x1000000, max: 0x7fffffff });
  const facts = fc.tuple(fc.constantFrom('9a', '9d', '9e', '82'), bytes(3), serials, fc.nat(2), fc.nat(2));
  return forAll(25, facts, async ([slot, firmware, serial, pin, touch]) => {
    const der = await buildCertificate({
      subject: [{ CN: [`YubiKey PIV Attestation ${slot}`] }],
      publicKey: createPublicKey(key),
      notBefore: new Date(0),
      notAfter: new Date('2040-01-01'),
      extensions: [
        extension(3, firmware),
        extension(7, Buffer.from(`0204${serial.toString(16).padStart(8, '0')}`, 'hex')),
        extension(8, Buffer.of(pin + 1, touch + 1)),
      ],
      sign: (data) => sign('sha256', data, key),
      random,
    });
    expect(readAttestation(der)).toMatchObject({
      slot,
      serial,
      firmware: firmware.join('.'),
      pinPolicy: ['never', 'once', 'always'][pin],
      touchPolicy: ['never', 'always', 'cached'][touch],
    });
  });
});
