import { parseClaim } from '../../../protocol/claim.js';
import type { PageQuery } from '../../../protocol/schemas/common.js';
import type { NodeAhead } from '../../../protocol/schemas/nodes-ahead.js';
import { listCardsInDoubt } from '../../store/doubts.js';
import { mapPage, type Page } from '../../store/paging.js';
import type { CardRow, Db } from '../../store/tables.js';
import { requireCard } from '../cards/require-card.js';
import { notFound } from '../errors.js';
import { isoTime } from '../views.js';
import { isNodeAhead } from './evidence.js';

function view(card: Pick<CardRow, 'guid' | 'cn_uuid' | 'in_doubt' | 'claim'>): NodeAhead {
  const volumes = parseClaim(card.claim);
  const holders = (slot: 'active' | 'staged') => [
    ...new Set(volumes.flatMap((each) => each[slot]?.holders ?? [])),
  ];
  return {
    cn_uuid: card.cn_uuid,
    pivtoken: card.guid,
    state: isNodeAhead(card) ? 'ahead' : 'unconfirmed',
    since: isoTime(card.in_doubt ?? 0),
    active: holders('active'),
    staged: holders('staged'),
  };
}

export async function listNodesAhead(db: Db, query: PageQuery): Promise<Page<NodeAhead>> {
  return mapPage(await listCardsInDoubt(db, query), view);
}

export async function getNodeAhead(db: Db, guid: string): Promise<NodeAhead> {
  const card = await requireCard(db, guid);
  if (!card.in_doubt) throw notFound(`a doubt about card ${guid}`);
  return view(card);
}
