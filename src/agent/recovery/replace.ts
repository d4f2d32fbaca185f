import { hasCode, KbmError } from '../../common/errors.js';
import type { Card } from '../../protocol/schemas/cards.js';
import { hmacSigner, type Signer } from '../../protocol/signature.js';
import { identityOf, NodeCard } from '../card/node-card.js';
import type { NodeContext, ServerContext } from '../context.js';
import { resumeCard, setUpCard } from '../enrolment/provision.js';
import { VolumeKeys, type WorkingKey } from '../keys/volume-keys.js';
import { claimOf } from '../rotation/claim.js';
import { Converger, requireTarget } from '../rotation/converge.js';
import { forEachVolume, type Inspected, report, type VolumeFailure } from '../rotation/sync.js';
import { CLONE_HINT, planSuccession, type SuccessionOptions } from './succession.js';

export interface Recovered extends Inspected {
  working: WorkingKey;
}

export interface Replacement extends SuccessionOptions {
  recovered: Recovered[];
  /** From the recovered eboxes. */
  tokens: Buffer[];
  /** The node's other volumes, which keep it from being reported as done. */
  failures: VolumeFailure[];
}

function cannotReplace({ guid }: Card, reason: string): KbmError {
  return new KbmError('CannotReplace', `card ${guid} cannot be replaced: ${reason}`, {
    hint: `${CLONE_HINT} If that card is gone, have an operator run 'kbmctl pivtoken remove ${guid}', then recover again. If the server was restored from a backup, the operator must first activate the holders that this node has.`,
  });
}

/** Tries each recovered token, since the volumes may hold some that have expired. */
async function withToken<T>(lost: Card, tokens: Buffer[], call: (signer: Signer) => Promise<T>): Promise<T> {
  if (tokens.length === 0) throw cannotReplace(lost, 'the ebox holds no recovery token');
  for (const token of tokens) {
    try {
      return await call(hmacSigner(lost.guid, token));
    } catch (error) {
      if (!hasCode(error, 'InvalidCredentials')) throw error;
    }
  }
  throw cannotReplace(lost, 'the server does not accept the recovery token in the ebox');
}

async function confirmIfInTouch(context: ServerContext, job: Replacement, lost: Card): Promise<void> {
  const api = await context.api();
  if (!(await withToken(lost, job.tokens, (signer) => api.isCardInTouch(lost.guid, { signer })))) return;
  await job.confirm(
    `Card ${lost.guid} was in touch with the server within the last few minutes, so another machine may be using it. ${CLONE_HINT} Retire that card, with all that it opens?`,
  );
}

/** The node's registered card if it is here, which it is when an earlier run got that far. Otherwise a new one. */
async function obtainCard(context: NodeContext, job: Replacement): Promise<NodeCard> {
  const plan = await planSuccession(context, job.recovered, job);
  if ('registered' in plan)
    return (await resumeCard(context, plan.registered)) ? plan.registered : obtainCard(context, job);
  const { chosen, lost } = plan;
  if (!lost) return setUpCard(context, chosen);
  await confirmIfInTouch(context, job, lost);
  const api = await context.api();
  new NodeCard(context, identityOf(lost)).forgetPin();
  return setUpCard(context, chosen, (_card, registration) =>
    withToken(lost, job.tokens, (signer) => api.replaceCard(lost.guid, registration, { signer })),
  );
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
