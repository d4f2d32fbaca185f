import { decodeBase64 } from '../common/bytes.js';
import { damagedEbox } from './errors.js';
import type { VolumeState } from './volume.js';

/** Unbroken base64, as LUKS tokens and ZFS properties hold it. */
interface StoredEboxes {
  active: string | undefined;
  staged: string | undefined;
  foreign: string[];
}

export const base64Length = (bytes: number) => Math.ceil(bytes / 3) * 4;

/** Damage to another ebox is passed over while the active one can be read, so that it never stops a boot. */
export function decodeEboxes(
  volume: string,
  stored: StoredEboxes,
): Pick<VolumeState, 'active' | 'staged' | 'foreign'> {
  const decode = (text: string | undefined, required: boolean) => {
    const ebox = text ? decodeBase64(text) : undefined;
    if (!ebox && text !== undefined && required) throw damagedEbox(volume, 'it is not base64');
    return ebox;
  };
  const active = decode(stored.active, true);
  return {
    active,
    staged: decode(stored.staged, !active),
    foreign: stored.foreign.flatMap((text) => decode(text, !active) ?? []),
  };
}
