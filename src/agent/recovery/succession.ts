// Which card is to take over in a recovery. Found from reads alone, so it can be asked before any holder is.
import { KbmError } from '../../common/errors.js';
import type { Card } from '../../protocol/schemas/cards.js';
import { type Found, noCard } from '../card/access.js';
import { identityOf, NodeCard } from '../card/node-card.js';
import { requireSpareTry } from '../card/pin.js';
import { chooseCardToSetUp, isHoldersCard, type Survey, surveyCards } from '../card/survey.js';
import type { NodeContext, ServerContext } from '../context.js';
import { cardOnRecord, requireRecoveryConfiguration } from '../enrolment/provision.js';
import { cardsNamedBy } from '../enrolment/registration.js';
import { TWIN_HINT } from '../host/system-uuid.js';
import { eboxSize } from '../keys/node-ebox.js';
import { forEachVolume, type Inspected } from '../rotation/sync.js';

export const CLONE_HINT =
  'If this machine is a clone of one that is still in use, recover it with a --cn-uuid of its own and --keep-old-card.';

export interface SuccessionOptions {
  confirm(question: string): Promise<void>;
  /** The card that the volumes are sealed to goes on serving another node. */
  keepOldCard?: boolean | undefined;
}

/** The node's card is here already, or else a card is to be set up, perhaps in the place of a `lost` one. */
export type Succession = { registered: NodeCard } | { chosen: Found<Survey>; lost: Card | undefined };

/** The records of the cards that the volumes are sealed to. There are none if the server has lost its data. */
async function namedRecords(context: ServerContext, volumes: Inspected[]): Promise<Card[]> {
  const records: Card[] = [];
  for (const guid of new Set(volumes.flatMap(cardsNamedBy))) {
    const record = await (await context.api()).getCard(guid);
    if (record) records.push(record);
  }
  return records;
}

function lostCard(onRecord: Card | undefined, named: Card[], { keepOldCard }: SuccessionOptions) {
  if (!onRecord) return keepOldCard ? undefined : named[0];
  if (!keepOldCard && named.some(({ guid }) => guid === onRecord.guid)) return onRecord;
  const reason = keepOldCard ? 'a node has only one card' : 'the volumes are not sealed to it';
  const message = `node ${onRecord.cn_uuid} has card ${onRecord.guid}, which is not here, and ${reason}`;
  throw new KbmError('CannotReplace', message, {
    hint: `${TWIN_HINT} Otherwise plug that card in, or recover a volume that is sealed to it.`,
  });
}

/** One disk in trouble must not hold up the rest. But if none can take the new card, the old one is not retired. */
async function requireWritable(volumes: Inspected[], eboxBytes: number): Promise<void> {
  const disks = volumes.filter(({ volume }) => volume.canChangeKey);
  const failures = await forEachVolume(disks, ({ volume }) => volume.checkRoom(eboxBytes));
  if (failures[0] && failures.length === disks.length) throw failures[0].error;
}

async function chooseSuccessor(
  context: NodeContext,
  volumes: Inspected[],
  options: SuccessionOptions,
): Promise<{ succession: Succession; named: Card[] }> {
  const cards = (await surveyCards(context)).filter(({ value }) => !isHoldersCard(value));
  if (cards.length === 0) throw noCard(context.selector);
  const [onRecord, named] = [await cardOnRecord(context), await namedRecords(context, volumes)];
  const registered = onRecord && new NodeCard(context, identityOf(onRecord));
  if (registered && (await registered.isPresent())) {
    await registered.use((card) => requireSpareTry(card, context.useLastTry));
    return { succession: { registered }, named };
  }
  const chosen = chooseCardToSetUp(cards, await context.nodeUuid(), context.selector);
  await requireWritable(volumes, eboxSize((await requireRecoveryConfiguration(context)).template));
  return { succession: { chosen, lost: lostCard(onRecord, named, options) }, named };
}

/** Throws whatever would stop a card from taking over, as far as that shows without the volumes' keys. */
export async function planSuccession(
  context: NodeContext,
  volumes: Inspected[],
  options: SuccessionOptions,
): Promise<Succession> {
  const { succession, named } = await chooseSuccessor(context, volumes, options);
  const nodeUuid = await context.nodeUuid();
  // A disk may have been brought here from a node that is alive, or the node may have a new chassis. Only a person knows.
  for (const { guid, cn_uuid } of named.filter((record) => record.cn_uuid !== nodeUuid)) {
    const isRetired = 'lost' in succession && succession.lost?.guid === guid;
    const effect = isRetired
      ? 'To leave that node its card, use --keep-old-card. Retire that card, with all that it opens'
      : 'Take them from that card';
    await options.confirm(`The volumes are sealed to card ${guid} of another node, ${cn_uuid}. ${effect}?`);
  }
  return succession;
}
