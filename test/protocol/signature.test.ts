import { createHash, createPublicKey, sign } from 'node:crypto';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { hmacSigner, keySigner, signRequest } from '../../src/protocol/signature.js';
import { formatSignatureHeader, parseSignatureHeader } from '../../src/protocol/signature-header.js';
import {
  digestMatches,
  isStrict,
  readSignature,
  unverifiedIdentity,
  verifySignature,
} from '../../src/protocol/signature-verify.js';
import { seededRandom } from '../support/random.js';
import { signingKey } from '../support/signing-keys.js';

const NOW = Date.UTC(2026, 11, 20);
const DATE = new Date(NOW).toUTCString();
const random = seededRandom('signatures');
const SECRET = random(40);
const keys = Object.fromEntries(
  ['p256', 'p384', 'p521', 'rsa', 'ed25519'].map((type) => [type, signingKey(type)]),
);
const signerOf = (type) => (type === 'hmac' ? hmacSigner('GUID', SECRET) : keySigner(keys[type]));
const verifierOf = (type) => (type === 'hmac' ? SECRET : createPublicKey(keys[type]));
const BAD_SIGNATURE = expect.objectContaining({ code: 'BadSignature' });

async function signed(signer, body = undefined) {
  const line = { method: 'PUT', target: '/pivtokens/A?b=c' };
  return { ...line, headers: await signRequest(signer, { ...line, body, now: NOW, random }) };
}

async function dateOnly({ keyId, algorithm, sign }, date = DATE) {
  const signature = await sign(Buffer.from(`date: ${date}`));
  const authorization = formatSignatureHeader({ keyId, algorithm, signature });
  return readSignature({ method: 'GET', target: '/', headers: { date, authorization } });
}

describe.each([
  ['p256', 'ecdsa-sha256', false],
  ['p384', 'ecdsa-sha384', false],
  ['p521', 'ecdsa-sha512', false],
  ['rsa', 'rsa-sha256', true],
  ['ed25519', 'ed25519-sha512', true],
  ['hmac', 'hmac-sha256', true],
])('a %s signature', (type, algorithm, deterministic) => {
  it('verifies with its own key and no other', async () => {
    const signature = readSignature(await signed(signerOf(type)));
    expect(signature).toMatchObject({ algorithm, time: NOW });
    const accepted = [...Object.keys(keys), 'hmac'].filter((each) =>
      verifySignature(signature, verifierOf(each)),
    );
    expect(accepted).toEqual([type]);
  });

  it('covers the method, target, date, nonce and digest', async () => {
    const request = await signed(signerOf(type), '{}');
    const withHeader = (name, value) => ({ headers: { ...request.headers, [name]: value } });
    for (const change of [
      { method: 'DELETE' },
      { target: '/pivtokens/A?b=d' },
      withHeader('date', new Date(NOW + 1000).toUTCString()),
      withHeader('x-nonce', 'other'),
      withHeader('digest', 'SHA-256=AAAA'),
    ]) {
      expect(verifySignature(readSignature({ ...request, ...change }), verifierOf(type))).toBeUndefined();
    }
  });

  it('is repeatable only if it is deterministic and covers the date alone', async () => {
    const identity = async () =>
      verifySignature(readSignature(await signed(signerOf(type))), verifierOf(type));
    const [first, second] = [await identity(), await identity()];
    expect(first.id).not.toEqual(second.id);
    expect(first.repeatable).toBe(false);
    expect(verifySignature(await dateOnly(signerOf(type)), verifierOf(type)).repeatable).toBe(deterministic);
  });

  it('has no mutation that verifies', async () => {
    const genuine = await dateOnly(signerOf(type));
    const bytes = genuine.signature;
    const flipped = fc.tuple(fc.nat(bytes.length - 1), fc.integer({ min: 1, max: 255 }));
    const mutations = fc.oneof(
      flipped.map(([at, bits]) =>
        Buffer.from(bytes.map((byte, index) => (index === at ? byte ^ bits : byte))),
      ),
      fc.nat(bytes.length - 1).map((length) => bytes.subarray(0, length)),
      fc.constantFrom(Buffer.concat([bytes, Buffer.of(0)]), Buffer.concat([Buffer.of(0), bytes])),
    );
    const key = verifierOf(type);
    fc.assert(fc.property(mutations, (signature) => !verifySignature({ ...genuine, signature }, key)));
  });
});

describe('verification', () => {
  it('gives (r, n - s) the identity of (r, s), and refuses a padded r', async () => {
    const ORDER = 0xffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551n;
    const tlv = (tag, value) => Buffer.concat([Buffer.of(tag, value.length), value]);
    const genuine = await dateOnly(signerOf('p256'));
    const r = genuine.signature.subarray(4, 4 + genuine.signature[3]);
    const s = genuine.signature.subarray(6 + r.length);
    const negated = (ORDER - BigInt(`0x${s.toString('hex')}`)).toString(16).padStart(66, '0');
    const minimal = Buffer.from(negated.replace(/^(00(?=[0-7]))+/, ''), 'hex');
    const verifyPair = (...pair) => {
      const signature = tlv(0x30, Buffer.concat(pair.map((value) => tlv(2, value))));
      return verifySignature(
        { ...genuine, signature, keyId: 'other', algorithm: 'hs2019' },
        verifierOf('p256'),
      );
    };
    expect(verifyPair(r, minimal).id).toEqual(verifySignature(genuine, verifierOf('p256')).id);
    expect(verifyPair(Buffer.concat([Buffer.of(0), r]), s)).toBeUndefined();
  });

  it.each(['p256', 'p521'])('tells apart two date-only %s signatures of one second', async (type) => {
    const identity = async () => verifySignature(await dateOnly(signerOf(type)), verifierOf(type)).id;
    expect(await identity()).not.toEqual(await identity());
  });

  it.each(['p256', 'p521'])('knows the identity of a %s signature without its key', async (type) => {
    const signature = await dateOnly(signerOf(type));
    expect(unverifiedIdentity(signature)).toEqual(verifySignature(signature, verifierOf(type)));
    expect(unverifiedIdentity({ ...signature, signature: Buffer.of(0x30, 0x81) }).id).toHaveLength(32);
  });

  it('never takes a public key for an HMAC secret', async () => {
    const key = verifierOf('p256');
    const signer = hmacSigner('k', Buffer.from(key.export({ type: 'spki', format: 'pem' })));
    expect(verifySignature(await dateOnly(signer), key)).toBeUndefined();
    expect(verifySignature(await dateOnly(hmacSigner('k', Buffer.of())), Buffer.of())).toBeUndefined();
  });

  it.each([
    ['ecdsa-sha512', 'sha512', true],
    ['ecdsa-sha1', 'sha1', false],
    ['rsa-sha256', 'sha256', false],
    [undefined, 'sha256', true],
  ])('with a P-256 key and algorithm %s', async (algorithm, hash, accepted) => {
    const signature = await dateOnly({ keyId: 'k', algorithm, sign: (data) => sign(hash, data, keys.p256) });
    expect(Boolean(verifySignature(signature, verifierOf('p256')))).toBe(accepted);
  });

  it('holds the body to the signed digest, also where there was none', async () => {
    const [full, empty] = [await signed(signerOf('hmac'), '{}'), await signed(signerOf('hmac'))].map(
      readSignature,
    );
    expect(['{}', '{ }', ''].map((body) => digestMatches(full, body))).toEqual([true, false, false]);
    expect(['{}', ''].map((body) => digestMatches(empty, body))).toEqual([false, true]);
    const md5 = `MD5=${createHash('md5').update('{}').digest('base64')}`;
    expect(digestMatches({ ...full, digest: md5 }, '{}')).toBe(false);
    expect(digestMatches({ ...full, digest: `${md5}, ${full.digest}` }, '{}')).toBe(true);
  });

  it('calls strict only what is bound to one request', async () => {
    const ours = readSignature(await signed(signerOf('hmac')));
    const without = (name) => ({ ...ours, covered: ours.covered.filter((each) => each !== name) });
    expect(isStrict(ours, true)).toBe(true);
    expect(isStrict(without('digest'), false)).toBe(true);
    for (const name of ['(request-target)', 'x-nonce', 'digest'])
      expect(isStrict(without(name), true)).toBe(false);
  });

  it.each(['soon', '1', 'Sun, 20 Dec 2026 00:00:00', '2026-13-40T00:00:00Z'])(
    'refuses the date "%s"',
    (date) => expect(dateOnly(signerOf('hmac'), date)).rejects.toEqual(BAD_SIGNATURE),
  );

  it.each(['host', 'date missing', 'date constructor'])('refuses headers="%s"', (list) => {
    const headers = {
      date: DATE,
      host: 'h',
      authorization: `Signature keyId="k",headers="${list}",signature="AA=="`,
    };
    expect(() => readSignature({ method: 'GET', target: '/', headers })).toThrow(BAD_SIGNATURE);
  });
});

describe('the Authorization header', () => {
  const headers = fc.record({
    keyId: fc.stringMatching(/^[ !#-[\]-~]{1,40}$/),
    algorithm: fc.constantFrom(undefined, 'rsa-sha256', 'hs2019'),
    covered: fc.option(fc.shuffledSubarray(['(request-target)', 'date', 'digest'], { minLength: 1 }), {
      nil: undefined,
    }),
    signature: fc.uint8Array({ minLength: 1, maxLength: 512 }).map((bytes) => Buffer.from(bytes)),
  });

  it('reads back what was written', () => {
    fc.assert(
      fc.property(
        headers,
        (header) => void expect(parseSignatureHeader(formatSignatureHeader(header))).toEqual(header),
      ),
    );
  });

  it('either refuses a damaged header with its own error or reads it consistently', () => {
    const damaged = fc.tuple(
      headers,
      fc.nat(120),
      fc.nat(20),
      fc.string({ unit: 'binary-ascii', maxLength: 4 }),
    );
    const check = ([header, at, cut, inserted]) => {
      const text = formatSignatureHeader(header);
      let parsed;
      try {
        parsed = parseSignatureHeader(text.slice(0, at) + inserted + text.slice(at + cut));
      } catch (error) {
        return void expect(error).toEqual(BAD_SIGNATURE);
      }
      expect(parseSignatureHeader(formatSignatureHeader(parsed))).toEqual(parsed);
    };
    fc.assert(fc.property(damaged, check), { numRuns: 1000 });
  });

  it('allows spaces, any order and unknown parameters', () => {
    const header = 'signature signature="AA==" , created=12, KeyId="a,b", headers="Date"';
    expect(parseSignatureHeader(header)).toEqual({
      keyId: 'a,b',
      covered: ['date'],
      signature: Buffer.of(0),
    });
  });

  it.each([
    ['Basic eDp5', 'scheme'],
    ['Signature AAAA', 'list of'],
    ['Signature keyId="k",signature="AA==",', 'list of'],
    ['Signature keyId="k",keyid="j",signature="AA=="', 'repeats'],
    ['Signature keyId="",signature="AA=="', 'keyId'],
    ['Signature keyId="k",signature="A*=="', 'base64'],
    ['Signature keyId="k",headers="",signature="AA=="', 'neither'],
    ['Signature keyId="k",headers="date date",signature="AA=="', 'twice'],
    [`Signature keyId="k",signature="${'A'.repeat(5000)}"`, 'longer'],
  ])('refuses case %#', (header, reason) => expect(() => parseSignatureHeader(header)).toThrow(reason));

  it('lets no keyId break out of its quotes', () =>
    expect(signed(hmacSigner('a",headers="date', SECRET))).rejects.toEqual(BAD_SIGNATURE));
});

it("does not parse a signature that is longer than any curve's", () => {
  const integer = (length, fill) => Buffer.concat([Buffer.of(2, length), Buffer.alloc(length, fill)]);
  const identity = (length, s) => {
    const signature = Buffer.concat([
      Buffer.of(0x30, 0x81, 2 * length + 4),
      integer(length, 1),
      integer(length, s),
    ]);
    return unverifiedIdentity({ text: Buffer.from('x'), covered: ['date'], signature }).id;
  };
  expect(identity(66, 1)).toEqual(identity(66, 2));
  expect(identity(67, 1)).not.toEqual(identity(67, 2));
});
