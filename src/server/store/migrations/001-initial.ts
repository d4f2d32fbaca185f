import type { Store } from '../store.js';

export const initial = (engine: Store['engine']) => `
  create table head (
    sequence bigint not null,
    link text not null,
    pruned_sequence bigint not null,
    pruned_hash text not null,
    pruned_proof text not null,
    master_key_id text not null,
    sealed_audit_key text not null
  );

  create table audit (
    sequence ${engine === 'sqlite' ? 'integer' : 'bigint'} primary key,
    time bigint not null,
    actor text not null,
    address text,
    action text not null,
    subject text,
    request_id text,
    detail text not null,
    hash text not null
  );
  create index audit_by_subject on audit (subject, sequence);

  create table spent_signatures (
    id text primary key,
    address text
  ) ${engine === 'sqlite' ? 'without rowid' : ''};

  create table operators (
    name text primary key,
    role text not null,
    created bigint not null
  );

  create table operator_keys (
    fingerprint text primary key,
    md5_fingerprint text not null,
    operator text not null references operators (name) on delete cascade,
    public_key text not null,
    created bigint not null
  );

  create table configurations (
    uuid text primary key,
    ordinal bigint not null unique,
    triton_uuid text not null unique,
    hash text not null,
    template text not null,
    created bigint not null,
    staged bigint,
    activated bigint,
    expired bigint
  );

  create table cards (
    guid text primary key,
    cn_uuid text not null unique,
    auth_key text not null,
    attested_by text,
    model text,
    serial text,
    serial_attested integer not null,
    sealed_pin text not null,
    created bigint not null,
    desired_active text not null,
    desired_staged text,
    pubkeys text not null,
    attestation text
  );
  create index cards_by_serial on cards (serial);

  create table recovery_tokens (
    card text not null references cards (guid) on delete cascade,
    uuid text not null,
    ordinal bigint not null,
    configuration text not null,
    sealed_secret text not null,
    held integer not null,
    created bigint not null,
    staged bigint,
    activated bigint,
    expired bigint,
    primary key (card, uuid)
  );
  create index recovery_tokens_by_configuration on recovery_tokens (configuration, card);
  create index recovery_tokens_by_expiry on recovery_tokens (expired) where expired is not null;

  create table card_history (
    ordinal bigint primary key,
    guid text not null,
    cn_uuid text not null,
    created bigint not null,
    deleted bigint not null,
    comment text not null,
    replaced_by text,
    successor_token text,
    summary text not null,
    sealed_record text not null
  );
  create index card_history_by_guid on card_history (guid);
  create index card_history_by_node on card_history (cn_uuid);
  create index card_history_by_deletion on card_history (deleted);

  create table serial_ranges (
    uuid text primary key,
    ordinal bigint not null unique,
    ca_dn text not null,
    ca_key text not null,
    first_serial bigint not null,
    last_serial bigint not null,
    allow integer not null,
    comment text not null,
    created bigint not null
  );
  create index serial_ranges_by_ca on serial_ranges (ca_key, first_serial);
`;
