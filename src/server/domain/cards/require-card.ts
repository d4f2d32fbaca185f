import { findCard } from '../../store/cards.js';
import type { CardRow, Db } from '../../store/tables.js';
import { notFound } from '../errors.js';

export async function requireCard(db: Db, guid: string): Promise<CardRow> {
  const card = await findCard(db, guid);
  if (!card) throw notFound(`card ${guid}`);
  return card;
}
