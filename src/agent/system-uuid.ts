import { KbmError } from '../common/errors.js';
import { readText } from '../common/files.js';
import { normalizeUuid } from '../protocol/identifiers.js';

const LINUX_SOURCE = '/sys/class/dmi/id/product_uuid';

/** Boards that were never given a UUID all report one of these. */
const PLACEHOLDER = /^([0f-]+|03000200-0400-0500-0006-000700080009|00020003-0004-0005-0006-000700080009)$/;

/** The UUID that the firmware gives the chassis. */
export async function readSystemUuid(source = LINUX_SOURCE): Promise<string> {
  const hint = "Give the node's UUID with --cn-uuid or KBM_CN_UUID.";
  const text = await readText(source).catch((cause: unknown) => {
    throw new KbmError('NoSystemUuid', "cannot read the firmware's system UUID", { hint, cause });
  });
  const uuid = normalizeUuid(text);
  if (!uuid || PLACEHOLDER.test(uuid))
    throw new KbmError('NoSystemUuid', 'the firmware has no system UUID of its own', { hint });
  return uuid;
}
