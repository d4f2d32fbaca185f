// The card, and what the server would do if it asked for its PIN. Nothing here asks.
import { hasCode, KbmError } from '../../common/errors.js';
import { plural } from '../../common/text.js';
import type { Policy } from '../../protocol/schemas/release.js';
import type { Volume } from '../../volume/volume.js';
import { noCard } from '../card/access.js';
import { type CardFacts, listCards, readFacts } from '../card/inventory.js';
import { explainUnknownCard, identityOf, NodeCard } from '../card/node-card.js';
import { severalCards } from '../card/survey.js';
import type { NodeContext } from '../context.js';
import { eboxesOf, VolumeKeys } from '../keys/volume-keys.js';
import { inspectAll } from '../rotation/sync.js';
import { about, type Finding } from './finding.js';

/** The card that the volumes are sealed to, or with no volumes the only card there is. */
async function cardFacts(context: NodeContext, volumes: Volume[]): Promise<CardFacts> {
  const eboxes = (await inspectAll(volumes)).inspected.flatMap(({ state }) => eboxesOf(state));
  if (eboxes.length > 0) {
    try {
      const node = await new VolumeKeys(context).presentCard(eboxes);
      return { ...(await node.use((card) => readFacts(card, context))), guid: node.guid };
    } catch (error) {
      if (!hasCode(error, 'DamagedEbox', 'NoPrimary')) throw error;
    }
  }
  const cards = await listCards(context);
  if (cards.length > 1) throw severalCards(cards);
  if (!cards[0]) throw noCard(context.selector);
  return cards[0].value;
}

export const describeCard = ({ guid, serial, firmware }: CardFacts) =>
  `${guid ?? 'no GUID'}, serial ${serial ?? 'hidden'}, firmware ${firmware ?? 'unknown'}`;

export function describeTries(tries: number | undefined): string {
  if (tries === undefined) return 'left verified by another program';
  return tries === 0 ? 'blocked' : `${plural(tries, 'try', 'tries')} left`;
}

function checkTries({ pinTriesLeft }: CardFacts): Finding {
  const { ok, failed } = about('pin-tries');
  if (pinTriesLeft === 0)
    return failed(
      'PinBlocked',
      "the card's PIN is blocked",
      "Plug in a new card, and run 'kbmadm recover' with the holders.",
    );
  if (pinTriesLeft === 1)
    return failed(
      'LastPinTry',
      'the card has one PIN try left, which a boot never spends',
      "Make sure that the server holds the right PIN, then run 'kbmadm unlock --check --use-last-try'.",
    );
  return ok(describeTries(pinTriesLeft));
}

export async function checkCard(
  context: NodeContext,
  volumes: Volume[],
): Promise<{ facts?: CardFacts; error?: unknown; findings: Finding[] }> {
  const card = about('card');
  try {
    const facts = await cardFacts(context, volumes);
    const found = ['new', 'unfinished'].includes(facts.state)
      ? card.failed('CardNotSetUp', `the card is ${facts.state}`, "Set it up with 'kbmadm provision'.")
      : card.ok(describeCard(facts));
    return { facts, findings: [found, checkTries(facts)] };
  } catch (error) {
    return { error, findings: [card.error(error), about('pin-tries').unchecked('NoCard', 'needs the card')] };
  }
}

/** The card as the server knows it. */
export async function registeredCard(context: NodeContext, guid: string): Promise<NodeCard> {
  const record = await (await context.api()).getCard(guid);
  if (!record) throw explainUnknownCard(new KbmError('ResourceNotFound', 'no such card'), guid);
  return new NodeCard(context, identityOf(record));
}

/** Undefined from a server that tells only operators. */
async function readPolicy(context: NodeContext, guid: string): Promise<Policy | undefined> {
  const [api, { signer }] = [await context.api(), await registeredCard(context, guid)];
  try {
    return await api.release.getPolicy(guid, { signer }).then(
      (found) => found?.policy,
      async (error: unknown) => {
        if (!hasCode(error, 'InvalidCredentials')) throw error;
        // Such a server still shows a lock, or a signature that is really bad, when a card lists its requests.
        await api.release.listRequests({ guid }, { signer }).next();
        return undefined;
      },
    );
  } catch (error) {
    if (hasCode(error, 'CardLocked')) return 'locked';
    throw error;
  }
}

function judgePolicy(policy: Policy | undefined, guid: string): Finding {
  const { ok, failed, unchecked } = about('policy');
  const command = `kbmctl pivtoken policy ${guid}`;
  if (policy === 'auto') return ok('auto: the card gets its PIN whenever it asks');
  if (policy === 'approval')
    return failed(
      'ApprovalRequired',
      'approval: the boot will wait for an operator',
      `Have one ready to run 'kbmctl request approve'. If the node should boot by itself, an admin can run '${command} auto'.`,
    );
  if (policy === 'locked')
    return failed(
      'CardLocked',
      'locked: the server refuses the card its PIN, so the boot will not open the volumes',
      `Find out why an operator locked it. An admin can lift the lock with '${command} approval', or auto.`,
    );
  return unchecked(
    'PolicyHidden',
    'the server is too old to tell a card its policy, and asking for the PIN could use up an approval',
    `Upgrade the server. Until then, if '${command}' shows auto, 'kbmadm unlock --check' tests the keys.`,
  );
}

export async function checkPolicy(
  context: NodeContext,
  guid: string,
): Promise<{ policy?: Policy | undefined; finding: Finding }> {
  try {
    const policy = await readPolicy(context, guid);
    return { policy, finding: judgePolicy(policy, guid) };
  } catch (error) {
    return { finding: about('policy').error(error) };
  }
}
