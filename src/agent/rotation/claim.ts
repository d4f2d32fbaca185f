// What the node tells the server of its volumes, so that a server which has gone back does not take it along.
import { KbmError } from '../../common/errors.js';
import { parseEbox } from '../../ebox/ebox.js';
import type { ClaimedEbox, ClaimedVolume } from '../../protocol/claim.js';
import { configurationIds } from '../../protocol/identifiers.js';
import type { VolumeState } from '../../volume/volume.js';
import { holdersOf, primaryParts, tokenUuidOf } from '../keys/node-ebox.js';

type Eboxes = Pick<VolumeState, 'active' | 'staged'>;

/** An ebox that is damaged, or lacks a card or holders, shows nothing. */
function describe(bytes: Buffer | undefined): (ClaimedEbox & { card: string })[] {
  try {
    const ebox = bytes && parseEbox(bytes);
    const [card, holders] = ebox ? [primaryParts(ebox)[0]?.guid, holdersOf(ebox)] : [];
    if (!ebox || !card || !holders) return [];
    return [{ card, token: tokenUuidOf(ebox) ?? '', holders: configurationIds(holders).uuid }];
  } catch (error) {
    if (error instanceof KbmError) return [];
    throw error;
  }
}

/** Stands for a staged ebox that cannot be read. To name none would say that the node has dropped it. */
const UNREADABLE: ClaimedEbox = { token: '', holders: '00000000-0000-0000-0000-000000000000' };

/** With `guid`, only the eboxes of that card count. One that is staged alone is as good as active. */
export function claimOf(volumes: Eboxes[], guid?: string): ClaimedVolume[] {
  return volumes.flatMap((volume) => {
    const next = describe(volume.staged);
    const [active, staged] = [...describe(volume.active), ...next].filter(
      ({ card }) => guid === undefined || card === guid,
    );
    const isUnreadable = volume.staged !== undefined && next.length === 0;
    return active ? [{ card: active.card, active, staged: isUnreadable ? UNREADABLE : staged }] : [];
  });
}
