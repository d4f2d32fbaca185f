export const operators = () => `
  create index operator_keys_by_operator on operator_keys (operator);

  create table authenticators (
    operator text primary key references operators (name) on delete cascade,
    sealed_secret text,
    enrolled bigint,
    used_step bigint not null,
    sealed_offer text,
    offered bigint,
    failures integer not null,
    delayed_until bigint not null
  );

  create table operator_tokens (
    uuid text primary key,
    operator text not null references operators (name) on delete cascade,
    made_with text not null references operator_keys (fingerprint) on delete cascade,
    role text not null,
    comment text not null,
    sealed_secret text not null,
    created bigint not null,
    expires bigint not null
  );
  create index operator_tokens_by_operator on operator_tokens (operator);
`;
