// Replays fixtures/, so that any change in what we say to a card shows. KBM_TEST_RECORD=1 records them again.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { NodeCard } from '../../src/agent/card/node-card.js';
import { Converger } from '../../src/agent/rotation/converge.js';
import { VolumeKeys } from '../../src/agent/keys/volume-keys.js';
import { makeRecipe } from '../../src/agent/keys/node-ebox.js';
import { provision } from '../../src/agent/enrolment/provision.js';
import { KbmapiClient } from '../../src/client/client.js';
import { systemClock } from '../../src/common/clock.js';
import { recordingSource, replaySource } from '../../src/vcard/recording.js';
import { ROOT } from '../support/needs.js';
import { newCard, startServerWithHolders, testNode } from '../support/node.js';
import { seededRandom } from '../support/random.js';

// Requests are signed over the time, so it stands still.
const clock = { ...systemClock, now: () => Date.UTC(2026, 0, 1) };

describe.each(['4.3.7', '5.7.4'])('recordings of a virtual %s', (firmware) => {
  it('replay provisioning, signing and unlocking', async () => {
    const server = await startServerWithHolders({ clock });
    const recorded =
      process.env.KBM_TEST_RECORD && (await newCard({ firmware, random: seededRandom(firmware) }));
    const node = await testNode(server, { cards: [], uuid: '15966912-8fad-41cd-bd82-abe6468354b5' });
    const client = new KbmapiClient({
      urls: [server.url],
      ca: server.ca,
      clock,
      random: seededRandom('nonces'),
    });

    async function withRecording(name, job) {
      const path = join(ROOT, 'fixtures', `${name}-${firmware}.json`);
      const madeBy = `kbm's agent and kbm's virtual YubiKey with the ${firmware} profile, not hardware`;
      const cards = recorded
        ? recordingSource(recorded.source(), madeBy)
        : replaySource(JSON.parse(readFileSync(path, 'utf8')));
      const result = await job(
        node.context({ cards, clock, random: seededRandom(name), api: async () => client }),
      );
      if (!recorded) cards.assertConsumed();
      else writeFileSync(path, `${JSON.stringify(cards.recording).replace(/\{"type"/g, '\n$&')}\n`);
      return result;
    }

    const { identity } = (await withRecording('provision', provision)).card;
    const tokens = await withRecording('sign', (context) =>
      client.listRecoveryTokens(identity.guid, { signer: new NodeCard(context, identity).signer }),
    );
    expect(tokens).toMatchObject([{ pivtoken: identity.guid, token: expect.any(String) }]);
    const recipe = makeRecipe(server.holders.template, Buffer.alloc(40));
    const { ebox } = await withRecording('seal', (context) =>
      new Converger(context, new VolumeKeys(context), new NodeCard(context, identity)).seal(recipe),
    );
    const key = await withRecording('unlock', (context) => new VolumeKeys(context).open(ebox));
    expect(key).toEqual((await server.holders.open(ebox)).key);
  });
});
