import { hasCode } from '../../common/errors.js';
import { whyTooLarge } from '../../volume/zfs/zfs.js';
import { tell } from './output.js';

/** Only a warning, as a fleet may have no ZFS. */
export async function warnIfTooLargeForZfs(template: string): Promise<void> {
  const { eboxSize } = await import('../../agent/keys/node-ebox.js');
  try {
    const reason = whyTooLarge(eboxSize(template));
    if (reason)
      tell(
        `Warning: no node with ZFS can take these holders: ${reason}. Use fewer holders, or shorter names.`,
      );
  } catch (error) {
    // A template with no holders is the server's to refuse.
    if (!hasCode(error, 'DamagedTemplate')) throw error;
  }
}
