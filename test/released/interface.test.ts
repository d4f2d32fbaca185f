import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, it } from 'vitest';
import { ROOT } from '../support/needs.js';
import { succeed } from '../support/processes.js';
import { RELEASES, releasedFile } from './releases.js';

const DEMAND = 'requires ';

/** A field within a new object may be required, since no earlier caller sends that object. */
function bindsEarlierCallers(demand, facts) {
  const parent = /^requires (.+)\.[^.]+$/.exec(demand)?.[1] ?? 'body';
  return parent === 'body' || facts.includes(`${parent}:object`);
}

/** What a program that was written against one list would trip over in a later one. */
function breaks(earlier, later) {
  return Object.entries(earlier).flatMap(([subject, facts]) => {
    if (!later[subject]) return `${subject} is gone`;
    const lost = facts.filter((fact) => !fact.startsWith(DEMAND) && !later[subject].includes(fact));
    const demanded = later[subject].filter(
      (fact) => fact.startsWith(DEMAND) && !facts.includes(fact) && bindsEarlierCallers(fact, facts),
    );
    return [
      ...lost.map((fact) => `${subject} lost ${fact}`),
      ...demanded.map((fact) => `${subject} now ${fact}`),
    ];
  });
}

let today;

beforeAll(async () => {
  today = JSON.parse(
    (await succeed(process.execPath, [join(ROOT, 'scripts/list-interface.js'), ROOT])).stdout,
  );
});

const adding = (subject, ...facts) => ({ ...today, [subject]: [...(today[subject] ?? []), ...facts] });

it.each(RELEASES)('keeps every command, flag, setting, route, metric and export of %s', (release) => {
  const released = JSON.parse(readFileSync(releasedFile(release, 'interface.json'), 'utf8'));
  expect(breaks(released, today)).toEqual([]);
});

it.each([
  ['kbmadm unlock', '--print-key'],
  ['kbmadm unlock', 'argument 1 repeats'],
  ['kbmctl pivtoken', 'rm for remove'],
  ['kbmctl pivtoken remove', '-f'],
  ['kbmctl pivtoken policy', 'argument 2=locked'],
  ['settings of kbmapi', 'historyDuration'],
  ['environment', 'KBMAPI_ATTESTATION_REQUIRED'],
  ['POST /pivtokens', 'body.serial:integer'],
  ['GET /audit', '?order=newest'],
  ['GET /pivtokens/{}/pin 200', 'always .pin'],
  ['metrics', 'kbmapi_requests_total{route}'],
  ['library', 'function sealEbox'],
  ['library types', 'CardPin'],
  ['class ApiError', 'status'],
  ['KbmapiClient.release', 'setPolicy'],
])('would notice if %s lost %s', (subject, fact) => {
  const later = { ...today, [subject]: today[subject].filter((each) => each !== fact) };
  expect(breaks(today, later)).toEqual([`${subject} lost ${fact}`]);
});

it('would notice a route that is gone, and a new demand on callers', () => {
  expect(breaks(today, { ...today, 'GET /ping': undefined })).toEqual(['GET /ping is gone']);
  expect(breaks(today, adding('kbmadm sync', 'requires --url'))).toEqual(['kbmadm sync now requires --url']);
  expect(breaks(today, adding('POST /pivtokens', 'requires body.model'))).toEqual([
    'POST /pivtokens now requires body.model',
  ]);
});

it('allows additions, and demands that are dropped', () => {
  expect(breaks(today, adding('kbmadm novel', 'requires argument 1'))).toEqual([]);
  expect(breaks(today, adding('POST /pivtokens', 'body.novel:object', 'requires body.novel.id'))).toEqual([]);
  expect(breaks(adding('kbmadm sync', 'requires --url'), today)).toEqual([]);
});
