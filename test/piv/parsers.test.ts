import { deflateSync, gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { KbmError } from '../../src/common/errors.js';
import * as objects from '../../src/piv/objects.js';
import { parseTlv, tlv } from '../../src/piv/tlv.js';
import { hex } from '../support/cards.js';
import { bytes, damaged } from '../support/damaged-bytes.js';

const BAD_DATA = expect.objectContaining({ code: 'BadCardData' });
const optional = (arbitrary) => fc.option(arbitrary, { nil: undefined });

describe('TLV', () => {
  const tag = fc.oneof(
    fc.integer({ min: 0, max: 255 }).filter((value) => (value & 0x1f) !== 0x1f),
    fc.constantFrom(0x7f49, 0x5f2f, 0x5fc102),
  );
  const size = fc.oneof(fc.nat(300), fc.constantFrom(127, 128, 255, 256, 65_535, 65_536));
  const field = fc.tuple(
    tag,
    size.map((length) => Buffer.alloc(length, length)),
  );

  it('reads back what it wrote', () => {
    fc.assert(
      fc.property(fc.uniqueArray(field, { selector: ([name]) => name, maxLength: 4 }), (fields) => {
        const parsed = parseTlv(Buffer.concat(fields.map(([name, value]) => tlv(name, value))), 'it');
        expect([...parsed.keys()]).toEqual(fields.map(([name]) => name));
        for (const [name, value] of fields) expect(parsed.get(name).equals(value)).toBe(true);
      }),
    );
  });

  it('refuses a field cut anywhere', () => {
    fc.assert(
      fc.property(field, fc.nat(), ([name, value], cut) => {
        const encoded = tlv(name, value);
        expect(() => parseTlv(encoded.subarray(0, 1 + (cut % (encoded.length - 1))), 'it')).toThrow(BAD_DATA);
      }),
    );
  });

  it.each(['5380', '5384ffffffff', '5383ffffff00', '5fffffff0100'])('refuses %s', (input) => {
    expect(() => parseTlv(hex(input), 'it')).toThrow(BAD_DATA);
  });
});

const CODECS = {
  Chuid: fc.record({
    guid: bytes(16),
    expiry: fc.stringMatching(/^\d{8}$/),
    holderUuid: optional(bytes(16)),
  }),
  Ccc: fc.record({ cardId: bytes(14) }),
  CertificateObject: bytes(1, 600),
  PrintedInformation: fc.record({ managementKey: optional(bytes(16, 32)) }),
  AdminData: fc.record({
    pukBlocked: fc.boolean(),
    managementKeyStored: fc.boolean(),
    salt: optional(bytes(16)),
    pinChangedAt: optional(fc.integer({ min: 0, max: 2 ** 32 - 1 })),
  }),
};

describe.each(Object.keys(CODECS))('%s', (name) => {
  const parse = objects[`parse${name}`];
  const encode = (value, compress) => objects[`encode${name}`](value, { compress });

  it('reads back what it wrote', () => {
    fc.assert(
      fc.property(CODECS[name], fc.boolean(), (value, compress) => {
        expect(parse(encode(value, compress))).toEqual(value);
      }),
    );
  });

  it('fails on damage with our own error only', () => {
    let refused = 0;
    const encoded = fc.tuple(CODECS[name], fc.boolean()).map((parts) => encode(...parts));
    fc.assert(
      fc.property(encoded.chain(damaged), (input) => {
        try {
          parse(input);
        } catch (error) {
          expect(error).toBeInstanceOf(KbmError);
          refused++;
        }
      }),
      { numRuns: 500 },
    );
    expect(refused).toBeGreaterThan(50);
  });
});

describe('objects that other programs wrote', () => {
  const compressed = (body) => Buffer.concat([tlv(0x70, body), tlv(0x71, 1)]);
  const zlibForm = (data) => Buffer.concat([hex('0100 0000'), deflateSync(data)]);

  it.each([gzipSync, zlibForm])('inflates a certificate up to the limit and no further (%#)', (compress) => {
    const largest = Buffer.alloc(objects.MAX_CERTIFICATE_BYTES);
    expect(objects.parseCertificateObject(compressed(compress(largest))).equals(largest)).toBe(true);
    const bomb = compressed(compress(Buffer.alloc(20_000_000)));
    expect(() => objects.parseCertificateObject(bomb)).toThrow(/inflates past the limit/);
  });

  it('takes a certificate without an info field', () => {
    expect(objects.parseCertificateObject(hex('70 02 3000'))).toEqual(hex('3000'));
  });

  it("skips unknown tags and kbmd's all-zero FASC-N in a CHUID, but needs a whole GUID", () => {
    const guid = Buffer.alloc(16, 7);
    const chuid = (value) => Buffer.concat([tlv(0x30, Buffer.alloc(25)), tlv(0x3d, 1, 2), tlv(0x34, value)]);
    expect(objects.parseChuid(chuid(guid))).toEqual({ guid, expiry: '' });
    expect(() => objects.parseChuid(chuid(guid.subarray(1)))).toThrow(BAD_DATA);
  });

  it('finds the management key after other printed fields', () => {
    expect(objects.parsePrintedInformation(hex('01 01 41  88 04 89 02 abcd')).managementKey).toEqual(
      hex('abcd'),
    );
    expect(objects.parsePrintedInformation(hex('01 01 41')).managementKey).toBeUndefined();
  });
});

it('maps slots to certificate objects', () => {
  const ids = [0x9a, 0x9c, 0x9d, 0x9e, 0x82, 0x95, 0xf9].map(objects.certificateObject);
  expect(ids).toEqual([0x5fc105, 0x5fc10a, 0x5fc10b, 0x5fc101, 0x5fc10d, 0x5fc120, 0x5fff01]);
  expect(() => objects.certificateObject(0x9b)).toThrow(/9b is not a key slot/);
});
