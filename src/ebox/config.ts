// What templates and eboxes have in common: the header, and configurations made of parts.
import { isUtf8 } from 'node:buffer';
import type { KeyObject } from 'node:crypto';
import type { EcPublicKey } from '../common/crypto/ec.js';
import { parseSshBlob, toSshBlob } from '../common/crypto/ssh-key.js';
import { guessText } from '../common/text.js';
import type { Box } from './box.js';
import {
  BOX_MAGIC,
  bytes8,
  bytes32,
  EBOX_MAGIC,
  type Field,
  guidField,
  mistaken,
  type Reader,
  readGuid,
} from './wire.js';

/** The PIV key management slot. */
export const DEFAULT_SLOT = 0x9d;
/** Over all configurations. Each part costs a curve operation to read, and the format would allow 65,025. */
export const MAX_PARTS = 1024;

export const TAG = { end: 0, key: 1, name: 2, cak: 3, guid: 4, box: 5, slot: 6 } as const;
const OPTIONAL_TAG_BIT = 0x80;

const KINDS = { template: 1, ebox: 2 } as const;
const KIND_NAMES = [undefined, 'a template', 'an ebox', 'a stream ebox, which kbm does not read'];
const CONFIG_TYPES = [undefined, 'primary', 'recovery'] as const;

export interface TemplatePart {
  /** 32 upper-case hex characters. */
  guid: string;
  slot: number;
  name?: string | undefined;
  /** Only for a name that is not UTF-8. Identifiers are hashes of a template, so it must be written as it was read. */
  rawName?: Buffer | undefined;
  key: EcPublicKey;
  /** The card's 9e key. */
  cak?: KeyObject | undefined;
}

/** A part's id is its position in `parts`, counting from 1. */
export interface Config<Part> {
  type: 'primary' | 'recovery';
  required: number;
  parts: Part[];
}

export function headerField(kind: keyof typeof KINDS, version: number): Field {
  return [EBOX_MAGIC, version, KINDS[kind]];
}

/** Returns the version. */
export function readHeader(reader: Reader, kind: keyof typeof KINDS, newestVersion: number): number {
  if (reader.atEnd) throw mistaken(kind, 'it is empty');
  const magic = reader.take(2);
  if (magic.equals(BOX_MAGIC)) throw mistaken(kind, 'it is a challenge, a response or another box');
  if (!magic.equals(EBOX_MAGIC)) throw mistaken(kind, 'it does not begin like one');
  const [version, actual] = [reader.u8(), reader.u8()];
  if (actual !== KINDS[kind])
    throw mistaken(kind, `it is ${KIND_NAMES[actual] ?? `of unknown type ${actual}`}`);
  if (version < 1 || version > newestVersion) throw reader.damaged(`version ${version} is unknown`);
  return version;
}

function thresholdProblem(
  type: Config<unknown>['type'],
  required: number,
  total: number,
): string | undefined {
  if (total > 255) return 'a configuration has more than 255 parts';
  const most = type === 'primary' ? Math.min(1, total) : total;
  if (Number.isInteger(required) && required >= 1 && required <= most) return undefined;
  return `a ${type} configuration cannot require ${required} of ${total} parts`;
}

function partProblem({ guid, slot, name = '', rawName }: TemplatePart): string | undefined {
  if (!/^[0-9a-f]{32}$/i.test(guid)) return 'a GUID is not 32 hex characters';
  if (slot !== (slot & 0xff)) return 'a slot is not one byte';
  const nameBytes = rawName ?? Buffer.from(name);
  if (nameBytes.length > 255) return 'a name is longer than 255 bytes';
  return nameBytes.includes(0) ? 'a name holds a zero byte' : undefined;
}

/** Why these could not be written and read back, if so. */
export function configsProblem(configs: Config<TemplatePart>[]): string | undefined {
  if (configs.length < 1 || configs.length > 255) return 'it must have 1 to 255 configurations';
  const allParts = configs.flatMap(({ parts }) => parts);
  if (allParts.length > MAX_PARTS) return `it has more than ${MAX_PARTS} parts`;
  return [
    ...configs.map(({ type, required, parts }) => thresholdProblem(type, required, parts.length)),
    ...allParts.map(partProblem),
  ].find(Boolean);
}

/** Reads the list that ends a template or an ebox. `readRest` takes over after each one's type and counts. */
export function readConfigs<Result>(
  reader: Reader,
  readRest: (head: Omit<Config<never>, 'parts'>, total: number) => Result,
): Result[] {
  const count = reader.u8();
  if (count === 0) throw reader.damaged('it has no configuration');
  let partsSoFar = 0;
  const configs = Array.from({ length: count }, () => {
    const [type, required, total] = [CONFIG_TYPES[reader.u8()], reader.u8(), reader.u8()];
    if (!type) throw reader.damaged('a configuration is of an unknown type');
    const problem = thresholdProblem(type, required, total);
    if (problem) throw reader.damaged(problem);
    partsSoFar += total;
    if (partsSoFar > MAX_PARTS) throw reader.damaged(`it has more than ${MAX_PARTS} parts`);
    return readRest({ type, required }, total);
  });
  reader.expectEnd();
  return configs;
}

export function configHeadField({ type, required, parts }: Config<unknown>): Field {
  return [CONFIG_TYPES.indexOf(type), required, parts.length];
}

type PartFields = Partial<TemplatePart> & { box?: Box };

function readPartField(reader: Reader, tag: number, readPartBox: () => Box): PartFields {
  switch (tag & ~OPTIONAL_TAG_BIT) {
    case TAG.key:
      return { key: reader.key() };
    case TAG.name: {
      const name = reader.textBytes();
      return { name: guessText(name), ...(isUtf8(name) ? {} : { rawName: name }) };
    }
    case TAG.cak: {
      const blob = reader.bytes32();
      return { cak: reader.checked(() => parseSshBlob(blob)) };
    }
    case TAG.guid:
      return { guid: readGuid(reader) };
    case TAG.box:
      return { box: readPartBox() };
    case TAG.slot:
      return { slot: reader.u8() };
    default:
      if (!(tag & OPTIONAL_TAG_BIT)) throw reader.damaged(`a part has the unknown field ${tag}`);
      reader.bytes8();
      return {};
  }
}

export function readPart(
  reader: Reader,
  readPartBox: () => Box,
): PartFields & { guid: string; slot: number } {
  const fields: PartFields = {};
  for (let tag = reader.u8(); tag !== TAG.end; tag = reader.u8()) {
    const field = readPartField(reader, tag, readPartBox);
    if (Object.keys(field).some((name) => name in fields)) throw reader.damaged('a part has a field twice');
    Object.assign(fields, field);
  }
  if (!fields.guid) throw reader.damaged('a part has no GUID');
  return { ...fields, guid: fields.guid, slot: fields.slot ?? DEFAULT_SLOT };
}

/** All but the key and the box, in pivy's order. */
export function partDetailsField({ guid, name, rawName, cak, slot }: TemplatePart): Field {
  return [
    [TAG.guid, guidField(guid)],
    name === undefined ? [] : [TAG.name, bytes8(rawName ?? name)],
    cak ? [TAG.cak, bytes32(toSshBlob(cak))] : [],
    slot === DEFAULT_SLOT ? [] : [TAG.slot, slot],
  ];
}
