import type { Store } from '../store.js';

/** Tokens that were pruned already are still named in the audit trail, at the start of a record's detail. */
export const nodesAhead = (engine: Store['engine']) => `
  alter table cards add column in_doubt bigint;
  alter table cards add column claim text;
  create index cards_in_doubt on cards (guid, claim) where in_doubt is not null;
  alter table recovery_tokens add column barred integer;
  alter table transition_nodes add column stale integer;

  create table past_tokens (
    card text primary key,
    prefixes text not null
  );
  insert into past_tokens (card, prefixes)
    select card, ${engine === 'sqlite' ? 'group_concat' : 'string_agg'}(prefix, ' ') from (
      select subject as card, substr(detail, 10, 13) as prefix from audit
        where action in ('token.create', 'token.expire')
      union select card, substr(uuid, 1, 13) from recovery_tokens
      except select card, substr(uuid, 1, 13) from recovery_tokens where expired is null
    ) as past group by card;
`;
