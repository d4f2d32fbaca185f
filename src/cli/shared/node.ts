// Turns the flags that kbmadm and kbmd share into what the agent needs.
import { randomBytes } from 'node:crypto';
import { type OnWaiting, waitingForApproval } from '../../agent/boot/approval.js';
import { openHandover } from '../../agent/boot/handover.js';
import { Approvals } from '../../agent/card/approvals.js';
import type { NodeContext } from '../../agent/context.js';
import { defaultLockFile, fileLock } from '../../agent/host/lock.js';
import { DEFAULT_SETTINGS_FILE, loadNodeSettings, type NodeSettings } from '../../agent/host/settings.js';
import { readSystemUuid } from '../../agent/host/system-uuid.js';
import { Machine, MARKER } from '../../agent/images/machine.js';
import type { KbmapiClient } from '../../client/client.js';
import { readCertificates } from '../../common/crypto/certificate-files.js';
import { systemClock } from '../../common/clock.js';
import { UsageError } from '../../common/errors.js';
import { pcscSource } from '../../piv/pcsc.js';
import type { CardSource } from '../../piv/transport.js';
import { discoverVolumes } from '../../volume/discover.js';
import { resolveVolume } from '../../volume/resolve.js';
import { runCommand } from '../../volume/runner.js';
import { withoutRepeats } from '../../volume/same.js';
import type { Volume } from '../../volume/volume.js';
import { tell } from './output.js';

const VIRTUAL = 'virtual:';

const option = (describe: string) =>
  ({ type: 'string', requiresArg: true, group: 'Node:', describe }) as const;

export const nodeOptions = {
  config: option(`Settings file [KBM_CONFIG; ${DEFAULT_SETTINGS_FILE}]`),
  url: { ...option('A server; repeat it for several [KBMAPI_URL]'), array: true },
  ca: option("The server's CA certificates [KBMAPI_CA]"),
  card: option("A serial, a GUID, a reader's name or virtual:FILE [KBM_CARD]"),
  'cn-uuid': option("The node's UUID, if not the firmware's [KBM_CN_UUID]"),
  volume: {
    ...option("One of the node's volumes; repeat it. Without it they are looked for [KBM_VOLUMES]"),
    array: true,
  },
} as const;

export interface NodeFlags {
  config: string | undefined;
  url: string[] | undefined;
  ca: string | undefined;
  card: string | undefined;
  'cn-uuid': string | undefined;
  volume: string[] | undefined;
}

export function settingsFrom(flags: NodeFlags, more: Record<string, unknown> = {}): Promise<NodeSettings> {
  const { ca, card, volume: volumes } = flags;
  const url = flags.url?.flatMap((each) => each.split(','));
  return loadNodeSettings(flags.config, process.env, {
    url,
    ca,
    card,
    volumes,
    cnUuid: flags['cn-uuid'],
    ...more,
  });
}

/** A virtual card is used only when it is named, and then PC/SC is left alone. */
export async function selectCards(
  selector: string | undefined,
): Promise<{ cards: CardSource; selector?: string | undefined }> {
  if (!selector?.startsWith(VIRTUAL)) return { cards: pcscSource(), selector };
  return {
    cards: (await import('../../vcard/card-file.js')).virtualCardSource(selector.slice(VIRTUAL.length)),
  };
}

async function connect({ url, ca }: NodeSettings, warn: (message: string) => void): Promise<KbmapiClient> {
  if (!url?.length)
    throw new UsageError('no server is named', { hint: 'Give its address with --url or KBMAPI_URL.' });
  for (const plain of url.filter((each) =>
    /^http:\/\/(?!(127(\.\d+){3}|localhost|\[::1\])(:\d+)?\/?$)/i.test(each),
  )) {
    warn(`Warning: anybody on the way to ${plain} can read the PIN and change the holders. Use https://.`);
  }
  const { KbmapiClient } = await import('../../client/client.js');
  return new KbmapiClient({ urls: url, ca: ca === undefined ? undefined : await readCertificates(ca) });
}

interface ContextOptions extends Pick<NodeContext, 'progress' | 'signal'> {
  onWaiting?: OnWaiting;
  warn?: (message: string) => void;
  /** An approved PIN serves every process that sets this. Otherwise it serves this one alone. */
  sharesApprovals?: boolean;
}

export async function nodeContextFrom(
  settings: NodeSettings,
  { progress, signal, onWaiting, warn = tell, sharesApprovals }: ContextOptions,
): Promise<NodeContext> {
  let client: Promise<KbmapiClient> | undefined;
  const lockFile = settings.lockFile ?? defaultLockFile();
  const handover = openHandover(lockFile, systemClock);
  const context: NodeContext = {
    ...(await selectCards(settings.card)),
    random: randomBytes,
    clock: systemClock,
    progress,
    signal,
    api: () => (client ??= connect(settings, warn)),
    nodeUuid: async () => settings.cnUuid ?? (await readSystemUuid()),
    lock: fileLock(lockFile, { clock: systemClock, progress, signal }),
    refusedPins: new Set(),
    handover,
  };
  return waitingForApproval(context, onWaiting, new Approvals(sharesApprovals ? handover : undefined));
}

export const resolveVolumes = (names: readonly string[]) => names.map((name) => resolveVolume(name));

/** The volumes in the settings and those that kbm opens in the initramfs, or else those on this machine that have an ebox. */
export async function nodeVolumes({ volumes }: NodeSettings, root = '/'): Promise<Volume[]> {
  if (!volumes?.length) return discoverVolumes();
  const [listed, machine] = [resolveVolumes(volumes), new Machine(root, runCommand)];
  if (!machine.has(MARKER)) return withoutRepeats(listed);
  const { Crypttab } = await import('../../agent/boot/crypttab.js');
  const { withEarlyVolumes } = await import('../../agent/images/early.js');
  return withEarlyVolumes(listed, new Crypttab(), machine);
}
