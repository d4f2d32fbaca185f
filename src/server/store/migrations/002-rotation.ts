export const rotation = () => `
  alter table configurations add column previous text;
  alter table cards add column revision bigint;
  alter table cards add column polls integer;
  alter table cards add column reported_error text;

  create table transitions (
    ordinal bigint primary key,
    configuration text not null,
    name text not null,
    card text,
    goal_active text,
    goal_staged text,
    concurrency integer not null,
    forced integer not null,
    state text not null,
    superseded integer not null,
    created bigint not null,
    progressed bigint not null,
    ended bigint,
    sequence bigint not null,
    waiting integer not null,
    working integer not null,
    done integer not null,
    failed integer not null,
    silent integer not null
  );
  create index transitions_by_card on transitions (superseded, card);

  create table transition_nodes (
    card text primary key,
    transition bigint not null references transitions (ordinal),
    state text not null,
    sequence bigint not null,
    admitted bigint,
    heard bigint,
    error text,
    task text,
    undispatched bigint
  );
  create index transition_nodes_by_state on transition_nodes (transition, state, card);
  create index transition_nodes_by_sequence on transition_nodes (transition, sequence, card);
  create index transition_nodes_at_work on transition_nodes (heard) where heard is not null;
  create index transition_nodes_to_dispatch on transition_nodes (transition, undispatched)
    where undispatched is not null;

  create table leases (
    name text primary key,
    holder text not null,
    expires bigint not null
  );
`;
