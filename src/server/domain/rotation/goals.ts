// Where a card should be, and which of its tokens take it there.
import type { CardRow, TokenRow, TransitionRow } from '../../store/tables.js';
import { isActive, isPending, isStaged } from '../recovery/recovery-token-rules.js';

export type Goal = Pick<CardRow, 'desired_active' | 'desired_staged'>;

export const desiredOf = ({ desired_active, desired_staged }: Goal): Goal => ({
  desired_active,
  desired_staged,
});

export const isSameGoal = (one: Goal, other: Goal) =>
  one.desired_active === other.desired_active && one.desired_staged === other.desired_staged;

export function goalOf({ name, state, goal_active, goal_staged }: TransitionRow, card: Goal): Goal {
  if (state === 'cancelled') return desiredOf(card);
  // A canary that has gone ahead is not brought back.
  if (name === 'stage' && card.desired_active === goal_staged)
    return { desired_active: goal_staged, desired_staged: null };
  return { desired_active: goal_active ?? card.desired_active, desired_staged: goal_staged };
}

/** By what the node has reported. */
export function hasReached(goal: Goal, tokens: TokenRow[]): boolean {
  return (
    tokens.find(isActive)?.configuration === goal.desired_active &&
    (tokens.find(isStaged)?.configuration ?? null) === goal.desired_staged
  );
}

/** Not just any pending token: an operator knows the secret of one that it made. */
const wasHandedOut = (token: TokenRow) => isPending(token) && token.held === 1;

const usableFor = (tokens: TokenRow[], configuration: string | null) =>
  tokens.filter((token) => token.configuration === configuration && !token.barred);

/** The oldest, so that the answer stays the same when others are added. */
export function tokenToStage(tokens: TokenRow[], configuration: string | null): TokenRow | undefined {
  const own = usableFor(tokens, configuration);
  return own.find(isStaged) ?? own.find(wasHandedOut);
}

/** With `renew`, a successor of the active token comes before it. */
export function tokenToActivate(
  tokens: TokenRow[],
  configuration: string,
  renew: boolean,
): TokenRow | undefined {
  const own = usableFor(tokens, configuration);
  const active = own.find(isActive);
  if (!active) return tokenToStage(own, configuration);
  return own.find((token) => renew && wasHandedOut(token) && token.ordinal > active.ordinal) ?? active;
}
