import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { describeNeeding, ROOT } from '../support/needs.js';
import { run, until } from '../support/processes.js';
import { scratchFolder } from '../support/scratch.js';
import { serverFolder, startServerProcess } from '../support/server.js';

const PATH = join(ROOT, 'prometheus/kbmapi.rules.yml');
const RULES = readFileSync(PATH, 'utf8');
const DAY = 86_400;

const PINS = 'kbmapi_requests_total{route="GetTokenPin",status="200"}';
const FAILED_PINS = PINS.replace('200', '503');
const FAST_PINS = 'kbmapi_request_duration_seconds_bucket{route="GetTokenPin",le="2.5"}';
const end = (role) => `kbmapi_certificate_expiry_timestamp_seconds{certificate="${role}"}`;

/** A value each minute, for the half hour after which the alerts are read. */
const steady = (value) => `${value}+0x30`;
const lately = (before, after, minutes) => `${before}+0x${30 - minutes} ${after}+0x${minutes - 1}`;

const HEALTHY = {
  'up{}': steady(1),
  'kbmapi_ready{}': steady(1),
  [PINS]: '0+1x30',
  [FAST_PINS]: '0+1x30',
  [FAST_PINS.replace('2.5', '10')]: '0+1x30',
  [FAST_PINS.replace('2.5', '+Inf')]: '0+1x30',
  'kbmapi_connections_dropped_total{}': steady(7),
  'kbmapi_requests_shed_total{}': steady(7),
  'kbmapi_log_lines_dropped_total{}': steady(7),
  'kbmapi_pruning_held{}': steady(0),
  'kbmapi_nodes_ahead{}': steady(0),
  'kbmapi_audit_sequence{}': '0+1x30',
  [end('server')]: steady(30 * DAY),
  [end('ca')]: steady(200 * DAY),
  'kbmapi_last_backup_timestamp_seconds{}': '0+60x30',
};

/** What differs on one of two servers, and all the alerts that it raises. */
const CASES = [
  [{}, []],
  [{ 'up{}': lately(1, 0, 5) }, ['KbmapiDown']],
  [{ 'kbmapi_ready{}': lately(1, 0, 1) }, []],
  [{ 'kbmapi_ready{}': lately(1, 0, 5) }, ['KbmapiNotReady']],
  [{ 'kbmapi_ready{}': lately(1, 0, 5) }, ['KbmapiNotReady', 'KbmapiNoServerReady'], 'alone'],
  [{ 'up{}': lately(1, 0, 20), 'kbmapi_ready{}': '1+0x10' }, ['KbmapiDown', 'KbmapiNoServerReady'], 'alone'],
  [{ [FAILED_PINS]: '_x28 1 1 1' }, ['KbmapiPinsFailing']],
  [{ [FAILED_PINS]: lately(1, 2, 3) }, ['KbmapiPinsFailing']],
  [{ [FAILED_PINS]: '1+0x10 _x15 1+0x4' }, []],
  [{ [FAST_PINS]: steady(0) }, ['KbmapiPinsSlow']],
  [{ 'kbmapi_connections_dropped_total{}': lately(0, 1, 3) }, ['KbmapiDroppingConnections']],
  [{ 'kbmapi_requests_shed_total{}': lately(0, 1, 3) }, ['KbmapiSheddingRequests']],
  [{ 'kbmapi_log_lines_dropped_total{}': lately(0, 1, 3) }, ['KbmapiDroppingLogLines']],
  [{ 'kbmapi_pruning_held{}': lately(0, 1, 20) }, ['KbmapiPruningHeld']],
  [{ 'kbmapi_nodes_ahead{}': lately(0, 3, 20) }, ['KbmapiNodesAhead']],
  [{ 'kbmapi_audit_sequence{}': lately(90, 50, 5) }, ['KbmapiAuditTrailWentBack']],
  [{ [end('intermediate')]: steady(20 * DAY) }, ['KbmapiCertificateEndsSoon']],
  [{ [end('ca')]: steady(170 * DAY) }, ['KbmapiCertificateEndsSoon']],
  [{ [end('server')]: steady(6 * DAY) }, ['KbmapiCertificateEndsSoon', 'KbmapiCertificateEnding']],
  [{ 'kbmapi_last_backup_timestamp_seconds{}': steady(-DAY) }, ['KbmapiBackupsStopped']],
];

function promtoolCase([changes, alerts, alone]) {
  const seriesOf = (instance, values) =>
    Object.entries(values).map(([name, each]) => ({
      series: name.replace('{', `{job="kbmapi",instance="${instance}",`),
      values: each,
    }));
  const exp_samples = alerts.map((name) => ({ labels: `{alertname="${name}"}`, value: 1 }));
  return {
    name: JSON.stringify(changes),
    interval: '1m',
    input_series: [...seriesOf('a', { ...HEALTHY, ...changes }), ...(alone ? [] : seriesOf('b', HEALTHY))],
    promql_expr_test: [
      { expr: 'count by (alertname) (ALERTS{alertstate="firing"})', eval_time: '30m', exp_samples },
    ],
  };
}

describeNeeding(['promtool'], 'the alert rules', () => {
  function testRules(cases) {
    const file = join(scratchFolder(), 'cases.yml');
    writeFileSync(file, JSON.stringify({ rule_files: [PATH], tests: cases.map(promtoolCase) }));
    return run('promtool', ['test', 'rules', file]);
  }

  it('are valid', async () => {
    expect(await run('promtool', ['check', 'rules', '--lint-fatal', PATH])).toMatchObject({
      code: 0,
      stderr: '',
    });
  });

  it('each fire for their own fault, and for no other', async () => {
    const { code, stderr } = await testRules(CASES);
    expect(code, stderr).toBe(0);
    expect(new Set(CASES.flatMap(([, alerts]) => alerts))).toEqual(new Set(RULES.match(/(?<=alert: )\w+/g)));
    expect((await testRules([[{}, ['KbmapiDown']]])).code).toBe(1);
  });
});

it('the alert rules name only metrics and labels that a server exports', async () => {
  const folder = await serverFolder();
  mkdirSync(`${folder.dir}-backups`);
  const server = await startServerProcess({ folder });
  await server.addConfiguration();
  const card = await server.register();
  await server.ok('GET', `${card.path}/pin`, { as: card.signer });
  const text = await until(async () => {
    const reply = await server.request('GET', '/metrics');
    return /^kbmapi_last_backup/m.test(reply.text) && reply.text;
  });
  await server.stop();
  for (const series of [PINS, end('ca')]) expect(text).toContain(series);
  expect(text).toMatch(/^kbmapi_request_duration_seconds_bucket\{le="2.5",route="GetTokenPin"\}/m);
  const named = [...new Set(RULES.match(/\bkbmapi_\w+/g))];
  expect(named.filter((name) => !new RegExp(`^${name}[ {]`, 'm').test(text))).toEqual([]);
});
