import { randomBytes } from 'node:crypto';
import type { NodeContext } from '../../agent/context.js';
import type { HolderContext } from '../../agent/recovery/holder.js';
import type { NodeSettings } from '../../agent/host/settings.js';
import { systemClock } from '../../common/clock.js';
import { KbmError } from '../../common/errors.js';
import { forbidCoreDumps } from '../../common/native.js';
import { withoutRepeats } from '../../volume/same.js';
import type { Volume } from '../../volume/volume.js';
import {
  type NodeFlags,
  nodeContextFrom,
  nodeVolumes,
  resolveVolumes,
  selectCards,
  settingsFrom,
} from '../shared/node.js';
import { tell } from '../shared/output.js';
import { askSecret } from '../shared/prompt.js';

export interface GlobalFlags extends NodeFlags {
  'use-last-try': boolean | undefined;
}

export const allVolumes = {
  type: 'string',
  array: true,
  describe: "All of the node's volumes, if the settings do not find them",
} as const;

export interface Node {
  context: NodeContext;
  settings: NodeSettings;
  /** The volumes that are named, or else all of the node's. */
  volumes: (named?: readonly string[]) => Promise<Volume[]>;
}

export function refuseInInitramfs({ initramfs }: Pick<NodeSettings, 'initramfs'>): void {
  if (!initramfs) return;
  throw new KbmError(
    'InInitramfs',
    "this command does not run in the initramfs, which sees only some of the node's volumes",
    {
      hint: "Run it once the system is up. If the card is lost, 'kbmadm recover' lets the boot go on.",
    },
  );
}

export async function openNode(flags: GlobalFlags): Promise<Node> {
  const node = await openNodeAnywhere(flags);
  refuseInInitramfs(node.settings);
  return node;
}

/** For commands that in the initramfs change no volume's keys, no card and no record. */
export async function openNodeAnywhere(flags: GlobalFlags): Promise<Node> {
  const settings = await settingsFrom(flags);
  forbidCoreDumps();
  return {
    context: { ...(await nodeContextFrom(settings, { progress: tell })), useLastTry: flags['use-last-try'] },
    settings,
    volumes: async (named) => (named?.length ? withoutRepeats(resolveVolumes(named)) : nodeVolumes(settings)),
  };
}

/** KBM_PIN serves once: on a second holder's card it would be a guess. */
async function askPin(whose: string): Promise<string> {
  const pin = await askSecret(`the PIN of ${whose}`, 'KBM_PIN');
  delete process.env.KBM_PIN;
  return pin;
}

/** For work with cards alone. `selector` takes the place of --card, and if empty selects every card. */
export async function holderContext(flags: GlobalFlags, selector?: string): Promise<HolderContext> {
  return {
    ...(await selectCards((selector ?? (await settingsFrom(flags)).card) || undefined)),
    random: randomBytes,
    clock: systemClock,
    progress: tell,
    askPin,
    useLastTry: flags['use-last-try'],
  };
}
