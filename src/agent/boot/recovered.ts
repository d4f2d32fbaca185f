// What the holders gave in the initramfs. It opens the volumes of this boot, and lets the real system finish the
// recovery. Nothing that checks or rewrites a volume unasked may use it: it says nothing of the card.
import { KbmError } from '../../common/errors.js';
import { plural } from '../../common/text.js';
import type { Volume } from '../../volume/volume.js';
import type { NodeContext } from '../context.js';
import { digestOf, eboxesOf } from '../keys/volume-keys.js';
import type { Secrets } from '../recovery/shares.js';
import type { Handover } from './handover.js';

/** A weekend, in which to get a new card to the node. */
const KEEP_MS = 3 * 86_400_000;

type Context = Pick<NodeContext, 'handover'>;

export interface KeptSecrets extends Secrets {
  /** Of the ebox that they came from. */
  digest: string;
}

/** Tries a write, since a keyring that can be read may still refuse one. */
export function requireHandover({ handover }: Context): Handover {
  const refusal = (cause?: unknown) =>
    new KbmError(
      'NoKeyring',
      "no holder was asked, because the kernel's keyring cannot take the key for the boot",
      {
        hint: "Type a passphrase at the boot's prompt, or start a rescue system, and run 'kbmadm recover' there.",
        cause,
      },
    );
  if (!handover) throw refusal();
  try {
    handover.put('trial', '', Buffer.alloc(1), 0);
    handover.eraseOverdue();
  } catch (cause) {
    throw refusal(cause);
  }
  return handover;
}

/** The entry is the key's length in two bytes, the key, and the recovery token if there is one. */
export function keepRecovered(handover: Handover, ebox: Buffer, { key, recoveryToken }: Secrets): void {
  const entry = Buffer.alloc(2 + key.length + (recoveryToken?.length ?? 0));
  entry.writeUInt16BE(key.length);
  key.copy(entry, 2);
  recoveryToken?.copy(entry, 2 + key.length);
  try {
    handover.put('recovered', digestOf(ebox), entry, KEEP_MS);
  } finally {
    entry.fill(0);
  }
}

export function keptSecrets({ handover }: Context): KeptSecrets[] {
  return (handover?.list('recovered') ?? []).flatMap(({ name: digest }) => {
    const entry = handover?.read('recovered', digest);
    if (!entry) return [];
    const end = 2 + entry.readUInt16BE();
    const recoveryToken = entry.length > end ? entry.subarray(end) : undefined;
    return { digest, key: entry.subarray(2, end), recoveryToken };
  });
}

/** A wrong key can cost seconds in a passphrase's slot, and callers poll. */
const refusedKeys = new Set<string>();

async function opens({ digest, key }: KeptSecrets, volume: Volume, digests: string[]): Promise<boolean> {
  // Another ebox's key rescues a volume whose own copy is damaged. A file would take any key.
  if (!digests.includes(digest) && !(volume.canChangeKey && digests.length > 0)) return false;
  const attempt = [digest, volume.name, ...digests].join(' ');
  if (refusedKeys.has(attempt)) return false;
  if (await volume.accepts(key)) return true;
  refusedKeys.add(attempt);
  return false;
}

/** A recovered key that the volume accepts, which the caller wipes. Takes no lock, and while none is kept reads no volume. */
export async function recoveredKeyOf(context: Context, volume: Volume): Promise<Buffer | undefined> {
  const kept = keptSecrets(context);
  if (kept.length === 0) return undefined;
  try {
    const digests = eboxesOf(await volume.inspect()).map(digestOf);
    for (const each of kept) if (await opens(each, volume, digests)) return Buffer.from(each.key);
    return undefined;
  } finally {
    for (const { key, recoveryToken } of kept) for (const secret of [key, recoveryToken]) secret?.fill(0);
  }
}

export interface UnfinishedRecovery {
  secondsLeft: number;
  /** The same in words, rounded down. */
  timeLeft: string;
  message: string;
}

export function unfinishedRecovery({ handover }: Context): UnfinishedRecovery | undefined {
  const entries = handover?.list('recovered') ?? [];
  if (entries.length === 0) return undefined;
  const secondsLeft = Math.floor(Math.min(...entries.map((each) => each.millisecondsLeft)) / 1000);
  const minutes = Math.floor(secondsLeft / 60);
  const timeLeft = minutes < 120 ? plural(minutes, 'minute') : plural(Math.floor(minutes / 60), 'hour');
  const message = `a recovery is not finished: plug in a new card and run 'kbmadm recover', which needs no holders for ${timeLeft} more, or until the next reboot`;
  return { secondsLeft, timeLeft, message };
}
