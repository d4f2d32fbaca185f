import { sha256 } from '../../common/bytes.js';
import { KbmError } from '../../common/errors.js';
import { isRecord } from '../../common/json.js';
import { printable } from '../../common/text.js';
import { damagedEbox } from '../errors.js';
import { type Header, type KeySlot, numberOf, strings } from './header.js';

export const TOKEN_TYPE = 'kbm-ebox';
const TOKEN_VERSION = 1;
const PIVY_TOKEN_TYPE = 'ebox';
/** The header's subsystem label from luksFormat until the last write of `format`. */
export const FORMATTING_LABEL = 'kbm-formatting';
export const SLOT_HASH = 'sha512';
export const MIN_ITERATIONS = 1000;

/** A slot that is about to be added. Its odd iteration count tells it, with no key, from anybody else's of that number. */
export interface PlannedSlot {
  slot: number;
  iterations: number;
}

const STATES = ['staged', 'active', 'retired'] as const;

export interface Token {
  id: number;
  state: (typeof STATES)[number];
  /** Of two active tokens the higher is in force, so one write both promotes the new and retires the old. */
  generation: number;
  ebox: string;
  /** The slot whose passphrase the ebox holds, bound or only planned. */
  slot?: number | undefined;
  planned?: PlannedSlot | undefined;
  /** As while cryptsetup re-encrypts, when each slot has a twin for the new volume key. */
  hasSeveralSlots?: boolean;
}

/** A header, and what in it is ours. */
export interface Layout {
  header: Header;
  active: Token | undefined;
  staged: Token | undefined;
  /** Replaced or forgotten, and not yet removed. */
  retired: Token[];
  pivyEboxes: string[];
}

export function serializeToken({ state, generation, ebox, slot, planned }: Omit<Token, 'id'>): string {
  const keyslots = slot === undefined ? [] : [String(slot)];
  return JSON.stringify({
    type: TOKEN_TYPE,
    keyslots,
    version: TOKEN_VERSION,
    state,
    generation,
    planned,
    ebox,
  });
}

export function planSlot(slot: number, ebox: string): PlannedSlot {
  return { slot, iterations: MIN_ITERATIONS + 1 + (sha256(ebox).readUInt16BE() % 4096) };
}

function isPlanned({ id, kdf }: KeySlot, planned: PlannedSlot | undefined): boolean {
  return id === planned?.slot && kdf.hash === SLOT_HASH && kdf.iterations === planned.iterations;
}

function parseToken(volume: string, header: Header, id: number, json: Record<string, unknown>): Token {
  const { version, generation, ebox } = json;
  if (typeof version === 'number' && version > TOKEN_VERSION)
    throw new KbmError('UnsupportedVersion', `token ${id} of ${volume} was written by a later kbm`, {
      hint: 'Upgrade kbm on this node.',
    });
  const state = STATES.find((known) => known === json.state);
  const bound = strings(json.keyslots).map(Number);
  if (version !== TOKEN_VERSION || !state || typeof generation !== 'number')
    throw damagedEbox(volume, `token ${id} lacks its version, state or generation`);
  const planned = isRecord(json.planned)
    ? { slot: numberOf(json.planned.slot), iterations: numberOf(json.planned.iterations) }
    : undefined;
  const slot = bound[0] ?? header.slots.find((candidate) => isPlanned(candidate, planned))?.id;
  return {
    id,
    state,
    generation,
    ebox: typeof ebox === 'string' ? ebox : '',
    slot,
    planned,
    hasSeveralSlots: bound.length > 1,
  };
}

export function readLayout(volume: string, header: Header): Layout {
  const ofType = (type: string) => [...header.tokens].filter(([, json]) => json.type === type);
  const ours = ofType(TOKEN_TYPE)
    .map(([id, json]) => parseToken(volume, header, id, json))
    .sort((a, b) => b.generation - a.generation);
  const active = ours.find(({ state }) => state === 'active');
  const staged = ours.find(({ state }) => state === 'staged');
  return {
    header,
    active,
    staged,
    retired: ours.filter((token) => token !== active && token !== staged),
    pivyEboxes: ofType(PIVY_TOKEN_TYPE).map(([, { ebox }]) => (typeof ebox === 'string' ? ebox : '')),
  };
}

/** Such a header still opens. Writing to it could damage the re-encryption, or kill a slot that is somebody else's. */
export function checkWritable(volume: string, { header, active, staged, retired }: Layout): void {
  if (header.requirements.length > 0) {
    throw new KbmError(
      'VolumeBusy',
      `the header of ${volume} is held by ${printable(header.requirements.join(', '))}`,
      {
        hint: 'Finish any re-encryption first, with cryptsetup reencrypt --resume-only.',
      },
    );
  }
  const unclear = [active, staged, ...retired].find((token) => token?.hasSeveralSlots);
  if (unclear) {
    throw new KbmError('DamagedEbox', `token ${unclear.id} of ${volume} is bound to several key slots`, {
      hint: "Unbind those that are not kbm's with cryptsetup token unassign.",
    });
  }
}

export const slotsOf = (...tokens: (Token | undefined)[]) => tokens.flatMap((token) => token?.slot ?? []);

/** The slots that open the data and are not ours. */
export function otherSlots({ header, active, staged, retired }: Layout): number[] {
  const ours = slotsOf(active, staged, ...retired);
  return header.slots.filter(({ id, opensData }) => opensData && !ours.includes(id)).map(({ id }) => id);
}

/** Until the label is cleared the ebox is shown to nobody, so nothing can have been stored under its key. */
export function isUnfinishedFormat({ subsystem, slots, tokens }: Header): boolean {
  return (
    subsystem === FORMATTING_LABEL &&
    slots.every(({ id }) => id === 0) &&
    [...tokens].every(([id, { type }]) => id === 0 && type === TOKEN_TYPE)
  );
}
