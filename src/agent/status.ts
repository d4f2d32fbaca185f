import { createHash } from 'node:crypto';
import { explain, hasCode } from '../common/errors.js';
import { parseEbox } from '../ebox/ebox.js';
import { configurationIds } from '../protocol/identifiers.js';
import type { NodeAhead } from '../protocol/schemas/nodes-ahead.js';
import type { Volume } from '../volume/volume.js';
import { noCard } from './card/access.js';
import { type CardFacts, listCards, readFacts } from './card/inventory.js';
import { identityOf, NodeCard } from './card/node-card.js';
import { severalCards } from './card/survey.js';
import type { NodeContext, ServerContext } from './context.js';
import { eboxesOf, VolumeKeys, nameDamage } from './keys/volume-keys.js';
import { holdersOf, primaryParts, tokenUuidOf } from './keys/node-ebox.js';
import { inspectAll } from './rotation/sync.js';

export interface EboxStatus {
  /** The UUID of its recovery configuration. */
  configuration: string | null;
  /** The same configuration's hash, as Triton's nodes report it. */
  hash: string | null;
  recoveryToken: string | null;
  card: string | null;
  holders: { required: number; names: string[] }[];
}

export interface VolumeStatus {
  volume: string;
  open: boolean | null;
  active: EboxStatus | null;
  staged: EboxStatus | null;
  error: string | null;
}

export interface NodeStatus {
  node: string | null;
  card: CardFacts | null;
  cardError: string | null;
  /** In words: whether a server answers, and what it knows of the card. */
  server: string;
  /** Set if the server leaves the node as it is, because its database may have gone back. */
  ahead: NodeAhead['state'] | null;
  volumes: VolumeStatus[];
}

function describeEbox(bytes: Buffer | undefined): EboxStatus | null {
  if (!bytes) return null;
  const ebox = parseEbox(bytes);
  const holders = holdersOf(ebox);
  return {
    configuration: holders ? configurationIds(holders).uuid : null,
    hash: holders
      ? createHash('sha512').update(holders.toString('base64')).digest('hex').toUpperCase()
      : null,
    recoveryToken: tokenUuidOf(ebox) ?? null,
    card: primaryParts(ebox)[0]?.guid ?? null,
    holders: ebox.configs
      .filter(({ type }) => type === 'recovery')
      .map(({ required, parts }) => ({ required, names: parts.map(({ name, guid }) => name ?? guid) })),
  };
}

export async function volumeStatus(volume: Volume): Promise<VolumeStatus> {
  try {
    const { inspected, failures } = await inspectAll([volume]);
    const state = inspected[0]?.state;
    if (!state) throw failures[0]?.error;
    const [active, staged] = [describeEbox(state.active ?? state.foreign[0]), describeEbox(state.staged)];
    return { volume: volume.name, open: await volume.isOpen(), active, staged, error: null };
  } catch (error) {
    return {
      volume: volume.name,
      open: null,
      active: null,
      staged: null,
      error: explain(nameDamage(error, volume)),
    };
  }
}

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

async function describeServer(
  context: ServerContext,
  guid: string | undefined,
  node: string | null,
): Promise<string> {
  const api = await context.api();
  if (guid === undefined) return api.health().then(() => 'reachable');
  const record = await api.getCard(guid);
  if (!record) return 'reachable, and does not know this card';
  if (node === null || record.cn_uuid === node) return 'reachable, and knows this card';
  return `reachable, and has this card in node ${record.cn_uuid}; after a chassis swap, run 'kbmadm move'`;
}

async function findAhead(context: NodeContext, guid: string): Promise<NodeStatus['ahead']> {
  const api = await context.api();
  const record = await api.getCard(guid);
  const signer = record && new NodeCard(context, identityOf(record)).signer;
  return (signer && (await api.getNodeAhead(guid, { signer }))?.state) ?? null;
}

/** Needs no PIN and changes nothing. What cannot be found out is said, and is no failure. */
export async function nodeStatus(context: NodeContext, volumes: Volume[]): Promise<NodeStatus> {
  const node = await context.nodeUuid().catch(() => null);
  const { card, cardError } = await cardFacts(context, volumes).then(
    (facts) => ({ card: facts, cardError: null }),
    (error: unknown) => ({ card: null, cardError: explain(error) }),
  );
  const statuses: VolumeStatus[] = [];
  for (const volume of volumes) statuses.push(await volumeStatus(volume));
  let ahead: NodeStatus['ahead'] = null;
  const server = await describeServer(context, card?.guid, node).then(async (words) => {
    if (card?.guid) ahead = await findAhead(context, card.guid).catch(() => null);
    return words;
  }, explain);
  return { node, card, cardError, server, ahead, volumes: statuses };
}
