// The field encodings that all of pivy's formats share.
import { compressedPoint, type Curve, type EcPublicKey, ecPublicKey, isCurve } from '../common/crypto/ec.js';
import { KbmError, messageOf } from '../common/errors.js';
import { printable } from '../common/text.js';

/** For a whole message. An ebox with 255 named P-521 holders takes under half of this. */
export const MAX_MESSAGE_BYTES = 512 * 1024;

export const BOX_MAGIC = Buffer.of(0xb0, 0xc5);
/** Templates have it too. */
export const EBOX_MAGIC = Buffer.of(0xeb, 0x0c);

const FORMATS = {
  box: { code: 'DamagedBox', hint: 'Use another copy of it.' },
  template: {
    code: 'DamagedTemplate',
    hint: 'Copy the whole template again, or make one with "kbmadm template create".',
  },
  ebox: { code: 'DamagedEbox', hint: "Use another copy, from another of the node's volumes or a backup." },
  challenge: { code: 'DamagedChallenge', hint: 'Ask for the whole challenge to be sent again.' },
  response: { code: 'DamagedResponse', hint: 'Ask for the whole response to be sent again.' },
} as const;

export type Format = keyof typeof FORMATS;

export function damaged(format: Format, reason: string): KbmError {
  const { code, hint } = FORMATS[format];
  return new KbmError(code, `the ${format} is damaged: ${reason}`, { hint });
}

/** For the common slip of giving one kind of message where another is wanted. */
export function mistaken(format: Format, actual: string): KbmError {
  return new KbmError(
    FORMATS[format].code,
    `this is not ${format === 'ebox' ? 'an' : 'a'} ${format}: ${actual}`,
    {
      hint: `Check that you gave the ${format}, from its first character.`,
    },
  );
}

/** Every failure is reported as damage to `format`. */
export class Reader {
  readonly format: Format;
  #rest: Buffer;

  constructor(format: Format, bytes: Uint8Array) {
    this.format = format;
    if (bytes.length > MAX_MESSAGE_BYTES)
      throw mistaken(format, `it is over ${MAX_MESSAGE_BYTES / 1024} KiB`);
    this.#rest = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
  }

  get atEnd(): boolean {
    return this.#rest.length === 0;
  }

  damaged(reason: string): KbmError {
    return damaged(this.format, reason);
  }

  expectEnd(): void {
    if (!this.atEnd) throw this.damaged('more data follows its end');
  }

  take(length: number): Buffer {
    if (length > this.#rest.length) throw this.damaged('it is cut short');
    const taken = this.#rest.subarray(0, length);
    this.#rest = this.#rest.subarray(length);
    return taken;
  }

  u8(): number {
    return this.take(1).readUInt8();
  }

  bytes8(): Buffer {
    return this.take(this.u8());
  }

  bytes32(): Buffer {
    return this.take(this.take(4).readUInt32BE());
  }

  /** The bytes of a text field. Like pivy, this lets one terminating zero through. */
  textBytes(): Buffer {
    const field = this.bytes8();
    const text = field.at(-1) === 0 ? field.subarray(0, -1) : field;
    if (text.includes(0)) throw this.damaged('a text field holds a zero byte');
    return text;
  }

  /** One of a fixed set of names, in any case. */
  name<Name extends string>(what: string, isKnown: (name: string) => name is Name): Name {
    const name = this.textBytes().toString().toLowerCase();
    if (isKnown(name)) return name;
    throw this.damaged(`it names an unknown ${what}, "${printable(name.slice(0, 40))}"`);
  }

  curve(): Curve {
    return this.name('curve', isCurve);
  }

  point(curve: Curve): EcPublicKey {
    const point = this.bytes8();
    return this.checked(() => ecPublicKey(curve, point));
  }

  key(): EcPublicKey {
    return this.point(this.curve());
  }

  /** Reports another parser's failure as damage. */
  checked<T>(parse: () => T): T {
    try {
      return parse();
    } catch (error) {
      throw this.damaged(messageOf(error));
    }
  }
}

/** A number is one byte. */
export type Field = number | Buffer | Field[];

export function join(field: Field): Buffer {
  if (Array.isArray(field)) return Buffer.concat(field.map(join));
  if (typeof field !== 'number') return field;
  const byte = Buffer.alloc(1);
  // Throws where Buffer.of would wrap around and write something unreadable.
  byte.writeUInt8(field);
  return byte;
}

export function bytes8(value: Buffer | string): Field {
  return [Buffer.byteLength(value), Buffer.from(value)];
}

export function bytes32(value: Buffer): Field {
  const length = Buffer.alloc(4);
  length.writeUInt32BE(value.length);
  return [length, value];
}

export function pointField(key: EcPublicKey): Field {
  return bytes8(compressedPoint(key));
}

export function keyField(key: EcPublicKey): Field {
  return [bytes8(key.curve), pointField(key)];
}

export function guidField(guid: string): Field {
  return bytes8(Buffer.from(guid, 'hex'));
}

export function readGuid(reader: Reader, bytes = reader.bytes8()): string {
  if (bytes.length !== 16) throw reader.damaged('a GUID is not 16 bytes long');
  return bytes.toString('hex').toUpperCase();
}
