/** Lived time starts at the last audit record, and not at this machine's clock, which may be wrong just now. */
export function livedTime(engine: 'sqlite' | 'postgres'): string {
  const least = engine === 'sqlite' ? 'min' : 'least';
  const dateExisting = (table: string, time: string, ended: string) => `
    update ${table} set dated = ${least}(${time}, (select seen from clocks))
    where ${ended} and exists (select 1 from clocks)`;
  return `
    create table clocks (
      skew bigint primary key,
      seen bigint not null,
      trusted bigint
    );
    insert into clocks select 0, time, time from audit order by sequence desc limit 1;

    create table audit_spans (
      since bigint primary key,
      sequence bigint not null,
      lived bigint not null,
      time bigint not null
    );
    insert into audit_spans select 0, sequence, time, time from audit order by sequence desc limit 1;

    alter table card_history add column dated bigint;
    ${dateExisting('card_history', 'deleted', 'deleted is not null')};
    create index card_history_by_age on card_history (dated);

    alter table recovery_tokens add column dated bigint;
    ${dateExisting('recovery_tokens', 'expired', 'expired is not null')};
    create index recovery_tokens_by_age on recovery_tokens (dated) where expired is not null;

    alter table requests add column dated bigint;
    ${dateExisting('requests', 'expires', "state in ('EXPIRED', 'FULFILLED')")};
    create index requests_by_age on requests (dated);
  `;
}
