import { volumeFull } from '../errors.js';
import { base64Length } from '../stored-eboxes.js';
import type { Header } from './header.js';
import { checkWritable, type Layout, serializeToken, slotsOf, type Token } from './header-tokens.js';

/** LUKS2 has this many key slots, and as many tokens. */
const IDS = Array.from({ length: 32 }, (_, id) => id);
/** Upper bounds on the JSON of one of our slots, and of one of our tokens without its ebox. */
const SLOT_JSON_BYTES = 360;
const TOKEN_JSON_BYTES = 160;
/** A slot holds the volume key split into this many stripes, in whole blocks. */
const STRIPES = 4000;
const BLOCK_BYTES = 4096;
const DEFAULT_KEY_BYTES = 64;

/** What `format` gives each copy of the header: 16 times cryptsetup's default. */
export const FORMAT_HEADER_BYTES = 256 * 1024;
export const FORMAT_DATA_OFFSET = 16 * 1024 * 1024;

const SMALLER_EBOX = 'Use a recovery configuration with fewer holders';
const FREE_SLOT = 'Remove a key slot that you no longer need, with cryptsetup luksKillSlot.';

const jsonBytes = (eboxBytes: number) => base64Length(eboxBytes) + TOKEN_JSON_BYTES + SLOT_JSON_BYTES;

export function freeSlotId(volume: string, { slots }: Header): number {
  const free = IDS.find((id) => !slots.some((slot) => slot.id === id));
  if (free === undefined) throw volumeFull(volume, 'every key slot is taken', FREE_SLOT);
  return free;
}

/** Callers check for room first. */
export const freeTokenId = ({ tokens }: Header) => IDS.find((id) => !tokens.has(id)) ?? IDS.length;

/** How many more slots fit in the gaps of the key-slot area. */
function slotsThatFit(header: Header, leaving: number[]): number {
  const keyBytes = header.slots.find(({ opensData }) => opensData)?.keyBytes ?? DEFAULT_KEY_BYTES;
  const needed = Math.ceil((keyBytes * STRIPES) / BLOCK_BYTES) * BLOCK_BYTES;
  const areas = header.slots
    .filter(({ id }) => !leaving.includes(id))
    .sort((a, b) => a.areaOffset - b.areaOffset);
  let position = 2 * header.size;
  const end = { areaOffset: position + header.slotsAreaSize, areaSize: 0 };
  let count = 0;
  for (const { areaOffset, areaSize } of [...areas, end]) {
    count += Math.floor((areaOffset - position) / needed);
    position = areaOffset + areaSize;
  }
  return count;
}

/** Why `count` more eboxes, each with a slot, would not fit once the `leaving` tokens are gone. */
function findShortage(header: Header, leaving: Token[], eboxBytes: number, count: number) {
  const slots = slotsOf(...leaving);
  if (IDS.length - header.slots.length + slots.length < count)
    return { reason: 'too few key slots are free', hint: FREE_SLOT };
  if (IDS.length - header.tokens.size + leaving.length < count)
    return {
      reason: 'too few tokens are free',
      hint: 'Remove a token that you no longer need, with cryptsetup token remove.',
    };
  if (slotsThatFit(header, slots) < count) return { reason: 'its key-slot area is full', hint: FREE_SLOT };
  // What their slots would free is not counted, so the estimate errs towards refusing.
  const freed = leaving.reduce((sum, token) => sum + serializeToken(token).length, 0);
  const [needed, free] = [count * jsonBytes(eboxBytes), header.freeJsonBytes + freed];
  if (needed <= free) return undefined;
  return {
    reason: `its LUKS header has ${free} bytes free and ${needed} are needed`,
    hint: `${SMALLER_EBOX}, or remove tokens that you no longer need.`,
  };
}

export function checkHeaderRoom(volume: string, layout: Layout, eboxBytes: number): void {
  const { header, active, staged, retired } = layout;
  checkWritable(volume, layout);
  const leaving = staged ? [staged, ...retired] : retired;
  const now = findShortage(header, leaving, eboxBytes, 1);
  if (now) throw volumeFull(volume, now.reason, now.hint);
  // A volume that could be enrolled but never rotated would hold up the whole fleet later.
  const later = active ? undefined : findShortage(header, leaving, eboxBytes, 2);
  if (later)
    throw volumeFull(volume, `one ebox would fit, but a rotation needs two and ${later.reason}`, later.hint);
}

export function checkFormatRoom(volume: string, deviceBytes: number, eboxBytes: number): void {
  if (deviceBytes <= FORMAT_DATA_OFFSET)
    throw volumeFull(
      volume,
      `it has ${deviceBytes} bytes, and the LUKS header alone takes 16 MiB`,
      'Use a larger device or image.',
    );
  if (2 * jsonBytes(eboxBytes) > FORMAT_HEADER_BYTES - 2 * BLOCK_BYTES)
    throw volumeFull(
      volume,
      `two eboxes of ${eboxBytes} bytes do not fit in a LUKS header`,
      `${SMALLER_EBOX}.`,
    );
}
