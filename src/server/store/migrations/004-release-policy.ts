export const releasePolicy = () => `
  alter table cards add column policy text;
  alter table cards add column key_id text;
  create index cards_by_key_id on cards (key_id);
  create index cards_with_policy on cards (guid) where policy is not null;

  create table policy_marks (
    mark text primary key,
    card text not null,
    policy text not null
  );
  create index policy_marks_by_card on policy_marks (card);

  create table requests (
    id text primary key,
    ordinal bigint not null unique,
    card text not null,
    cn_uuid text not null,
    address text,
    state text not null,
    created bigint not null,
    expires bigint not null,
    decided bigint,
    decided_by text,
    denials integer not null
  );
  create index requests_by_card on requests (card, ordinal);
  create index requests_by_node on requests (cn_uuid, ordinal);
  create index requests_by_state on requests (state, expires);
  create index requests_by_expiry on requests (expires);

  create table announcements (
    id text primary key,
    ordinal bigint not null unique,
    body text not null,
    created bigint not null,
    due bigint not null,
    attempts integer not null
  );
  create index announcements_by_due on announcements (due);
`;
