// Opening an ebox with whatever keys are at hand.
import { type KeyAgreement, sameEcKey } from '../common/crypto/ec.js';
import { hasCode, KbmError } from '../common/errors.js';
import { type Ebox, type EboxPart, openPart, type Recovered, recoverEbox } from './ebox.js';
import { damaged } from './wire.js';

interface Way {
  configIndex: number;
  isRecovery: boolean;
  required: number;
  /** The parts that there is a key for. */
  usable: { id: number; part: EboxPart; key: KeyAgreement }[];
}

function waysIn({ configs }: Ebox, keys: KeyAgreement[]): Way[] {
  return configs.map(({ type, required, parts }, configIndex) => ({
    configIndex,
    isRecovery: type === 'recovery',
    required,
    usable: parts.flatMap((part, index) => {
      const key = keys.find(({ publicKey }) => sameEcKey(publicKey, part.key));
      return key ? [{ id: index + 1, part, key }] : [];
    }),
  }));
}

/** Stops as soon as it can, since every further card costs its holder a PIN. */
async function follow(ebox: Ebox, { configIndex, isRecovery, usable }: Way): Promise<Recovered | undefined> {
  const shares = new Map<number, Buffer>();
  for (const { id, part, key } of usable) {
    const opened = await openPart(part, key).catch((error: unknown) => {
      if (!hasCode(error, 'DamagedEbox')) throw error;
    });
    if (!isRecovery && opened) return { key: opened, recoveryToken: undefined, badParts: [] };
    // An empty share gets a damaged part named with the bad ones.
    const recovered = isRecovery && recoverEbox(ebox, configIndex, shares.set(id, opened ?? Buffer.alloc(0)));
    if (recovered) return recovered;
  }
  return undefined;
}

function notEnough(ways: Way[]): KbmError {
  const [best] = ways
    .filter(({ usable }) => usable.length > 0)
    .sort((a, b) => a.required - a.usable.length - (b.required - b.usable.length));
  const hint = "'kbmadm ebox show' lists the keys that open it.";
  if (!best) return new KbmError('WrongKey', 'the ebox is not sealed to any key at hand', { hint });
  const message = `the ebox needs the keys of ${best.required} holders, and has those of only ${best.usable.length}`;
  return new KbmError('TooFewHolders', message, { hint });
}

/** Uses no key unless there are enough. Holders come before a primary, because only they give the recovery token. */
export async function openEbox(ebox: Ebox, keys: KeyAgreement[]): Promise<Recovered> {
  const ways = waysIn(ebox, keys);
  const enough = ways.filter(({ usable, required }) => usable.length >= required);
  if (enough.length === 0) throw notEnough(ways);
  for (const way of enough.sort((a, b) => Number(b.isRecovery) - Number(a.isRecovery))) {
    const recovered = await follow(ebox, way);
    if (recovered) return recovered;
  }
  throw damaged('ebox', 'it fails its integrity check with the keys at hand');
}
