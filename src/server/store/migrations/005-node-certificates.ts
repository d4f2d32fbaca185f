export const nodeCertificates = () => `
  create table node_cas (
    ordinal bigint primary key,
    certificate text not null,
    sealed_key text not null
  );

  create table vouches (
    card text primary key references cards (guid) on delete cascade,
    cn_uuid text not null,
    fingerprint text not null,
    vouched_by text not null,
    vouched bigint not null,
    approved bigint not null,
    certified_until bigint
  );

  create table node_certificates (
    serial text primary key,
    card text not null references vouches (card) on delete cascade,
    public_key text not null,
    issued bigint not null,
    expires bigint not null
  );
  create index node_certificates_by_card on node_certificates (card, issued);
`;
