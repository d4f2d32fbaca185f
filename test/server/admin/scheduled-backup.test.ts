// Through the real executable.
import { mkdirSync, readdirSync, renameSync, statSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { run, succeed } from '../../support/processes.js';
import { serverFolder, startReadyServer, startTestServer } from '../../support/server.js';

const env = { KBMAPI_BACKUPS_KEPT: '3', KBMAPI_BACKUP_DAYS_KEPT: '4' };
const backUp = ({ dir }) => run('kbmapi', ['scheduled-backup', '--dir', dir, '--json'], { env });
const named = (time) => `kbmapi-${time}0000.000Z.backup`;

describe('kbmapi scheduled-backup', () => {
  it('thins older backups, but only after making a new one', async () => {
    const server = await serverFolder();
    const folder = `${server.dir}-backups`;
    const kept = ['2020-03-09T23', '2020-03-09T22', '2020-03-02T05', '2019-01-01T07', '2999-01-01T00'].map(
      named,
    );
    const others = ['notes.txt', 'kbmapi-monday.backup', `${named('2018-01-01T00')}.keep`];
    const surplus = [
      ...['2020-03-09T21', '2020-03-02T04', '2018-12-31T23'].map(named),
      `${named('2020-03-10T00')}.0123456789ab.new`,
    ];
    const all = [...kept, ...others, ...surplus];
    mkdirSync(folder);
    for (const name of all) writeFileSync(join(folder, name), '');

    renameSync(join(server.dir, 'master.key'), join(server.dir, 'aside'));
    expect((await backUp(server)).code).toBe(1);
    expect(readdirSync(folder).sort()).toEqual(all.sort());

    renameSync(join(server.dir, 'aside'), join(server.dir, 'master.key'));
    const { file, removed } = JSON.parse((await backUp(server)).stdout);
    expect(removed.map((path) => basename(path)).sort()).toEqual(surplus.sort());
    expect(readdirSync(folder).sort()).toEqual([basename(file), ...kept, ...others].sort());
  });

  it('makes a backup that restores, and whose time is a metric', async () => {
    const server = await startReadyServer();
    const card = await server.register();
    async function lastBackup() {
      await server.runJobs('measure-last-backup');
      return /^kbmapi_last_backup_timestamp_seconds (.*)/m.exec(
        (await server.request('GET', '/metrics')).text,
      )?.[1];
    }
    expect(await lastBackup()).toBeUndefined();
    const { file, created } = JSON.parse((await backUp(server)).stdout);
    expect(statSync(`${server.dir}-backups`).mode & 0o777).toBe(0o700);
    const [, day, hour, minute, second] = /(\d{4}-\d\d-\d\d)T(\d\d)(\d\d)(\d\d\.\d+)Z/.exec(file);
    const time = Date.parse(`${day}T${hour}:${minute}:${second}Z`);
    expect(time).toBeLessThanOrEqual(Date.parse(created));
    expect(await lastBackup()).toBe(String(time / 1000));
    renameSync(file, `${file}.moved`);
    expect(await lastBackup()).toBe('0');

    const folder = await serverFolder();
    const key = join(server.dir, 'master.key');
    await succeed('kbmapi', ['restore', '--dir', folder.dir, '--master-key', key, '--yes', `${file}.moved`]);
    expect((await (await startTestServer({ folder })).ok('GET', card.path)).guid).toBe(card.guid);
  });
});
