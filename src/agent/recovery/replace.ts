import { hasCode, KbmError } from '../../common/errors.js';
import type { Card } from '../../protocol/schemas/cards.js';
import { hmacSigner } from '../../protocol/signature.js';
import { noCard } from '../card/access.js';
import { identityOf, NodeCard } from '../card/node-card.js';
import { chooseCardToSetUp, surveyCards } from '../card/survey.js';
import type { NodeContext, ServerContext } from '../context.js';
import { claimOf } from '../rotation/claim.js';
import { Converger, requireTarget } from '../rotation/converge.js';
import { VolumeKeys, type WorkingKey } from '../keys/volume-keys.js';
import {
  cardOnRecord,
  type Register,
  requireRecoveryConfiguration,
  resumeCard,
  setUpCard,
} from '../enrolment/provision.js';
import { cardsNamedBy } from '../enrolment/registration.js';
import { forEachVolume, type Inspected, report, type VolumeFailure } from '../rotation/sync.js';

export interface Recovered extends Inspected {
  working: WorkingKey;
}

export interface Replacement {
  recovered: Recovered[];
  /** From the recovered eboxes. */
  tokens: Buffer[];
  /** The node's other volumes, which keep it from being reported as done. */
  failures: VolumeFailure[];
  confirm(question: string): Promise<void>;
}

function cannotReplace(guid: string, reason: string): KbmError {
  return new KbmError('CannotReplace', `card ${guid} cannot be replaced: ${reason}`, {
    hint: `If that card is gone, have an operator run 'kbmctl pivtoken remove ${guid}', then recover again. If the server was restored from a backup, the operator must first activate the holders that this node has.`,
  });
}

function registerInPlaceOf(context: ServerContext, lost: Card, tokens: Buffer[]): Register {
  return async (_card, registration) => {
    const api = await context.api();
    for (const token of tokens) {
      try {
        return await api.replaceCard(lost.guid, registration, { signer: hmacSigner(lost.guid, token) });
      } catch (error) {
        if (!hasCode(error, 'InvalidCredentials')) throw error;
      }
    }
    throw cannotReplace(lost.guid, 'the server does not accept the recovery token in the ebox');
  };
}

/** The records of the cards that the volumes are sealed to. There are none if the server has lost its data. */
async function namedRecords(context: ServerContext, job: Replacement): Promise<Card[]> {
  const records: Card[] = [];
  for (const guid of new Set(job.recovered.flatMap(cardsNamedBy))) {
    const record = await (await context.api()).getCard(guid);
    if (record) records.push(record);
  }
  return records;
}

/** A disk may have been brought here from a node that is alive, or the node may have a new chassis. Only a person knows. */
async function confirmTakeOver(
  job: Replacement,
  records: Card[],
  nodeUuid: string,
  lost?: Card,
): Promise<void> {
  for (const { guid, cn_uuid } of records.filter((record) => record.cn_uuid !== nodeUuid)) {
    const effect =
      guid === lost?.guid ? 'Retire that card, with all that it opens' : 'Take them from that card';
    await job.confirm(`Recovered volumes are sealed to card ${guid} of another node, ${cn_uuid}. ${effect}?`);
  }
}

/** The node's registered card if it is here, which it is when an earlier run got that far. Otherwise a new one. */
async function obtainCard(context: NodeContext, job: Replacement): Promise<NodeCard> {
  const cards = await surveyCards(context);
  if (cards.length === 0) throw noCard(context.selector);
  let onRecord = await cardOnRecord(context);
  const [records, nodeUuid] = [await namedRecords(context, job), await context.nodeUuid()];
  const registered = onRecord && new NodeCard(context, identityOf(onRecord));
  if (registered && (await registered.isPresent())) {
    await confirmTakeOver(job, records, nodeUuid);
    if (await resumeCard(context, registered)) return registered;
    onRecord = undefined;
  }
  const chosen = chooseCardToSetUp(cards, nodeUuid, context.selector);
  await requireRecoveryConfiguration(context);
  const lost = onRecord ?? records[0];
  if (lost && !records.some(({ guid }) => guid === lost.guid)) {
    throw cannotReplace(lost.guid, "it is this node's card, but the recovered volumes are not sealed to it");
  }
  await confirmTakeOver(job, records, nodeUuid, lost);
  if (lost && job.tokens.length === 0) throw cannotReplace(lost.guid, 'the ebox holds no recovery token');
  return setUpCard(context, chosen, lost && registerInPlaceOf(context, lost, job.tokens));
}

/** Registers a new card in place of the lost one, and gives each volume a new key sealed to it. The caller holds the lock. */
export async function replaceCard(
  context: NodeContext,
  job: Replacement,
): Promise<{ guid: string; failures: VolumeFailure[] }> {
  const card = await obtainCard(context, job);
  const converger = new Converger(context, new VolumeKeys(context), card);
  // After a cut, the ebox whose key works may be the staged one. A file would take any key.
  const inForce = job.recovered.map(({ volume, state, working }) => ({
    active: (volume.canChangeKey ? working.ebox : undefined) ?? state.active,
    staged: state.staged,
  }));
  const target = await requireTarget(context, card, claimOf(inForce));
  const failures = await forEachVolume(job.recovered, async ({ volume, working }) => {
    if (!(await volume.accepts(working.key))) {
      throw new KbmError(
        'VolumeChanged',
        `the key of ${volume.name} was changed while the holders were asked`,
      );
    }
    await converger.converge(volume, working, target);
    context.progress(`Sealed ${volume.name} to card ${card.guid}`);
  });
  await report(context, card, target, [...job.failures, ...failures]);
  return { guid: card.guid, failures };
}
