// Whether `--format` may destroy what a volume holds. Configuration management runs it again and again, with --yes.
import { hasCode, KbmError } from '../../common/errors.js';
import type { NodeContext } from '../context.js';
import { eboxesOf, VolumeKeys } from '../keys/volume-keys.js';
import { type Inspected, isManaged } from '../rotation/sync.js';
import { cardsNamedBy } from './registration.js';

async function isSealedToCardHere(context: NodeContext, { state }: Inspected): Promise<boolean> {
  try {
    await new VolumeKeys(context).presentCard(eboxesOf(state));
    return true;
  } catch (error) {
    if (hasCode(error, 'WrongCard', 'CardUnknown', 'NoPrimary', 'DamagedEbox')) return false;
    throw error;
  }
}

/** Throws unless the server shows that the volume is another node's. It may be ours, from before a card was lost. */
async function otherNodeOf(context: NodeContext, each: Inspected): Promise<string> {
  const [guid] = cardsNamedBy(each);
  const record = guid === undefined ? undefined : await (await context.api()).getCard(guid);
  if (record && record.cn_uuid !== (await context.nodeUuid())) return record.cn_uuid;
  throw new KbmError('VolumeEnrolled', `${each.volume.name} is enrolled, and its card is not here`, {
    hint: "If it is this node's, plug in its card or use 'kbmadm recover'. To destroy its data, add --wipe.",
  });
}

interface FormatOptions {
  /** Also destroy a volume that is enrolled. */
  wipe?: boolean | undefined;
  confirm(question: string): Promise<void>;
}

/** False if the volume is the work of an earlier run, and is to be kept. Throws if it may be neither kept nor formatted. */
export async function agreeToFormat(
  context: NodeContext,
  each: Inspected,
  eboxBytes: number,
  options: FormatOptions,
): Promise<boolean> {
  const { volume, state } = each;
  if (!options.wipe && (await isSealedToCardHere(context, each))) {
    context.progress(`${volume.name} is sealed to this card already, so it is kept with what it holds`);
    return false;
  }
  await volume.checkFormat(eboxBytes);
  if (state.contents === 'blank') return true;
  let whose = '';
  if (isManaged(each))
    whose = options.wipe ? ', and is enrolled' : ` of node ${await otherNodeOf(context, each)}`;
  await options.confirm(`${volume.name} holds ${state.description}${whose}. Destroy it?`);
  return true;
}
