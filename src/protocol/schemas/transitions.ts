import { z } from 'zod';

export const transitionNameSchema = z.enum(['stage', 'unstage', 'activate', 'deactivate']);
export type TransitionName = z.output<typeof transitionNameSchema>;

export const transitionSchema = z.object({
  id: z.number(),
  name: transitionNameSchema,
  recovery_configuration: z.string(),
  pivtoken: z.string().optional().describe('Set if it is for this card alone.'),
  state: z
    .enum(['running', 'stalled', 'finished', 'cancelled'])
    .describe('Stalled: only failed and silent nodes are left. It finishes when they catch up.'),
  concurrency: z.number(),
  forced: z.boolean().describe('It finishes instead of stalling.'),
  created: z.string(),
  ended: z.string().optional(),
  total: z.number().describe('The sum of the five counts that follow.'),
  waiting: z.number(),
  working: z.number(),
  done: z.number(),
  failed: z.number(),
  silent: z.number(),
});
export type Transition = z.output<typeof transitionSchema>;

export const transitionNodeSchema = z.object({
  cn_uuid: z.string(),
  pivtoken: z.string(),
  state: z.enum(['waiting', 'working', 'done', 'failed', 'silent']),
  error: z.string().optional().describe('Its last failure, in its own words.'),
});
export type TransitionNode = z.output<typeof transitionNodeSchema>;

const standing = {
  transition: transitionSchema,
  lagging: z.array(transitionNodeSchema).describe('Some of the nodes that are not done, failed ones first.'),
};

/** One line of the watch stream. A stream that closes without END was cut, and can be asked for again. */
export const watchEventSchema = z.discriminatedUnion('event', [
  z.object({ event: z.literal('PROGRESS'), ...standing }),
  transitionNodeSchema.extend({ event: z.literal('NODE') }),
  z.object({
    event: z.literal('END'),
    ok: z.boolean().describe('It has finished, and every node is done.'),
    ...standing,
  }),
]);
export type WatchEvent = z.output<typeof watchEventSchema>;
