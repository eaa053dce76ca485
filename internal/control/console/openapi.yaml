openapi: 3.0.3
info:
  title: Cache Advisor
  version: "1"
  description: >
    The API behind the console. Later releases may add fields and states. Sizes
    are bytes, rates are shares from 0 to 1, and lists come in pages of 25.
    A POST needs a write token and is audited.
security:
  - token: []
  - {}

paths:
  /v1/fleet:
    get:
      operationId: getFleet
      summary: Upstream traffic, the fill, the next releases, waiting purges, the hit rate, and the PoPs by urgency
      parameters:
        - { name: q, in: query, description: "Part of a PoP's id, region or state", schema: { type: string } }
        - $ref: "#/components/parameters/page"
      responses:
        "200": { description: The fleet, content: { application/json: { schema: { $ref: "#/components/schemas/Fleet" } } } }
        default: { $ref: "#/components/responses/Problem" }
  /v1/pops/{pop}:
    get:
      operationId: getPoP
      summary: A PoP's night, what comes and goes, its appliances and its open queue
      parameters:
        - $ref: "#/components/parameters/popInPath"
        - $ref: "#/components/parameters/page"
      responses:
        "200": { description: The PoP, content: { application/json: { schema: { $ref: "#/components/schemas/PoPDetail" } } } }
        default: { $ref: "#/components/responses/Problem" }
  /v1/pops/{pop}/rollback:
    post:
      operationId: rollBack
      summary: Make an earlier plan active again
      parameters:
        - $ref: "#/components/parameters/popInPath"
      requestBody:
        content:
          application/json:
            schema:
              type: object
              properties:
                to: { type: integer, minimum: 0, description: "A plan's number; by default the night before" }
                reason: { type: string }
      responses:
        "200": { description: The plan now active, content: { application/json: { schema: { $ref: "#/components/schemas/Change" } } } }
        default: { $ref: "#/components/responses/Problem" }
  /v1/titles:
    get:
      operationId: listTitles
      summary: Search the catalogue
      parameters:
        - $ref: "#/components/parameters/titleSearch"
        - $ref: "#/components/parameters/page"
      responses:
        "200": { description: Titles by id, content: { application/json: { schema: { $ref: "#/components/schemas/Titles" } } } }
        default: { $ref: "#/components/responses/Problem" }
  /v1/titles/{title}:
    get:
      operationId: getTitle
      summary: A title's demand against its forecast, where it is held, and why
      parameters:
        - { name: title, in: path, required: true, schema: { type: string } }
        - $ref: "#/components/parameters/pop"
        - $ref: "#/components/parameters/page"
      responses:
        "200": { description: The title, content: { application/json: { schema: { $ref: "#/components/schemas/TitleDetail" } } } }
        default: { $ref: "#/components/responses/Problem" }
  /v1/releases:
    get:
      operationId: listReleases
      summary: A year of the calendar, with each release's readiness by PoP
      parameters:
        - { name: from, in: query, description: By default today in UTC, schema: { $ref: "#/components/schemas/Day" } }
        - $ref: "#/components/parameters/titleSearch"
        - $ref: "#/components/parameters/page"
      responses:
        "200": { description: Releases by date, content: { application/json: { schema: { $ref: "#/components/schemas/Releases" } } } }
        default: { $ref: "#/components/responses/Problem" }
  /v1/purge-preview:
    get:
      operationId: previewPurge
      summary: What a purge would cover; give one of title_id, prefix and path
      parameters:
        - { name: title_id, in: query, schema: { type: string } }
        - { name: prefix, in: query, schema: { type: string } }
        - { name: path, in: query, schema: { type: string } }
        - { name: reason, in: query, required: true, schema: { $ref: "#/components/schemas/Reason" } }
        - { name: starts_at, in: query, schema: { $ref: "#/components/schemas/Time" } }
        - { name: expires_at, in: query, schema: { $ref: "#/components/schemas/Time" } }
      responses:
        "200": { description: The preview, content: { application/json: { schema: { $ref: "#/components/schemas/Preview" } } } }
        default: { $ref: "#/components/responses/Problem" }
  /v1/purges:
    get:
      operationId: listPurges
      summary: Purges, newest first
      parameters:
        - $ref: "#/components/parameters/page"
      responses:
        "200": { description: Purges, content: { application/json: { schema: { $ref: "#/components/schemas/Purges" } } } }
        default: { $ref: "#/components/responses/Problem" }
    post:
      operationId: issuePurge
      summary: Issue a purge
      requestBody:
        required: true
        content: { application/json: { schema: { $ref: "#/components/schemas/PurgeOrder" } } }
      responses:
        "200": { $ref: "#/components/responses/Purge" }
        default: { $ref: "#/components/responses/Problem" }
  /v1/purges/{purge}:
    get:
      operationId: getPurge
      summary: A purge and its acknowledgements, the missing ones first
      parameters:
        - $ref: "#/components/parameters/purgeInPath"
        - $ref: "#/components/parameters/page"
      responses:
        "200": { description: The purge, content: { application/json: { schema: { $ref: "#/components/schemas/PurgeDetail" } } } }
        default: { $ref: "#/components/responses/Problem" }
  /v1/purges/{purge}/revoke:
    post:
      operationId: revokePurge
      summary: Lift a purge
      parameters:
        - $ref: "#/components/parameters/purgeInPath"
      responses:
        "200": { $ref: "#/components/responses/Purge" }
        default: { $ref: "#/components/responses/Problem" }
  /v1/runs:
    get:
      operationId: listRuns
      summary: Runs, newest first, and with a PoP its newest plans
      parameters:
        - $ref: "#/components/parameters/pop"
        - { name: before, in: query, description: From the previous answer, schema: { type: integer, minimum: 1 } }
      responses:
        "200": { description: Runs, content: { application/json: { schema: { $ref: "#/components/schemas/Runs" } } } }
        default: { $ref: "#/components/responses/Problem" }
  /v1/audit:
    get:
      operationId: listAudit
      summary: Writes and refused writes, newest first
      parameters:
        - $ref: "#/components/parameters/page"
      responses:
        "200": { description: Entries, content: { application/json: { schema: { $ref: "#/components/schemas/Audit" } } } }
        default: { $ref: "#/components/responses/Problem" }
  /v1/demand:
    get:
      operationId: getDemand
      summary: Demand over time, in every bucket that overlaps the window
      parameters:
        - $ref: "#/components/parameters/pop"
        - { name: title, in: query, description: By default all titles, schema: { type: string } }
        - { name: from, in: query, description: By default three hours before the end, schema: { $ref: "#/components/schemas/Time" } }
        - { name: to, in: query, description: By default now, schema: { $ref: "#/components/schemas/Time" } }
        - { name: step, in: query, description: "Whole minutes, such as 1m or 6h; at most 10,080 to a window", schema: { type: string } }
      responses:
        "200": { description: The series, content: { application/json: { schema: { $ref: "#/components/schemas/Demand" } } } }
        default: { $ref: "#/components/responses/Problem" }

components:
  securitySchemes:
    token: { type: http, scheme: bearer, description: Not needed on a loopback address with no secret }

  parameters:
    page: { name: page, in: query, schema: { type: integer, minimum: 1, default: 1 } }
    pop: { name: pop, in: query, description: By default all PoPs, schema: { type: string } }
    titleSearch: { name: q, in: query, description: "Part of a title's id or name", schema: { type: string } }
    popInPath: { name: pop, in: path, required: true, schema: { type: string } }
    purgeInPath: { name: purge, in: path, required: true, schema: { type: string } }

  responses:
    Purge:
      description: The purge as it stands
      content: { application/json: { schema: { $ref: "#/components/schemas/Purge" } } }
    Problem:
      description: 400 bad request, 401 no valid token, 403 wrong role or another site, 404 unknown id, 409 conflict, 503 try again
      content: { application/json: { schema: { type: object, required: [error], properties: { error: { type: string } } } } }

  schemas:
    Count: { type: integer, format: int64, minimum: 0 }
    Day: { type: string, format: date }
    Time: { type: string, format: date-time }
    Names: { type: array, items: { type: string } }
    Reason: { type: string, enum: [takedown, reencode, abuse, embargo] }
    Readiness: { type: string, enum: [ready, filling, failing, not_planned] }
    FillState: { type: string, enum: [failed, held, failing, late, stale, no_plan, filling, waiting, done] }
    Outcome: { type: string, enum: [planned, staged, held, failed, rolled_back, hot_fill] }

    Fleet:
      type: object
      required: [fills, releases, purges, hit_rate, expected_hit_rate, pops, lagging, lagging_count]
      properties:
        upstream:
          type: object
          description: The edges' 95th percentiles over the last week, added up. If any has a backtest and a day of traffic, only those count
          properties:
            pops: { type: integer }
            p95_mbps: { type: number }
            expected_p95_mbps: { type: number, nullable: true }
            baseline_p95_mbps: { type: number, nullable: true }
        fills:
          type: array
          items: { type: object, properties: { state: { $ref: "#/components/schemas/FillState" }, pops: { type: integer } } }
        releases: { type: array, items: { $ref: "#/components/schemas/Release" } }
        purges: { type: array, description: "Those that wait, or else the latest", items: { $ref: "#/components/schemas/Purge" } }
        hit_rate: { type: number, nullable: true, description: Of all edges over the last 24 hours }
        expected_hit_rate: { type: number, nullable: true }
        pops:
          type: object
          properties: { items: { type: array, items: { $ref: "#/components/schemas/PoP" } }, page: { type: integer }, more: { type: boolean } }
        lagging: { type: array, items: { $ref: "#/components/schemas/Appliance" } }
        lagging_count: { type: integer }
    PoP:
      type: object
      required: [pop_id, state, plan_number]
      properties:
        pop_id: { type: string }
        region: { type: string }
        timezone: { type: string }
        state: { $ref: "#/components/schemas/FillState" }
        attention: { type: string, description: Why the latest run was held back or failed }
        fill_window:
          type: object
          description: Minutes after local midnight; equal if it never closes
          properties: { start_minute: { type: integer }, end_minute: { type: integer } }
        window_closes: { $ref: "#/components/schemas/Time" }
        upstream: { $ref: "#/components/schemas/Upstream" }
        plan_number: { type: integer, description: 0 if there is no plan }
        day: { $ref: "#/components/schemas/Day" }
        planned_bytes: { $ref: "#/components/schemas/Count" }
        expected_hit_rate: { type: number }
        pending: { $ref: "#/components/schemas/Count" }
        in_progress: { $ref: "#/components/schemas/Count" }
        completed: { $ref: "#/components/schemas/Count" }
        failed: { $ref: "#/components/schemas/Count" }
        filled_bytes: { $ref: "#/components/schemas/Count" }
        remaining_bytes: { $ref: "#/components/schemas/Count" }
        hit_rate: { type: number, nullable: true }
        hit_bytes: { $ref: "#/components/schemas/Count" }
        not_planned_bytes: { $ref: "#/components/schemas/Count" }
        not_filled_bytes: { $ref: "#/components/schemas/Count" }
        holder_unhealthy_bytes: { $ref: "#/components/schemas/Count" }
    Appliance:
      type: object
      required: [appliance_id, pop_id, fit]
      properties:
        appliance_id: { type: string }
        pop_id: { type: string }
        url: { type: string }
        fit: { type: boolean }
        unfit: { type: string, description: Why it should not serve }
        problem: { type: string }
        draining: { type: boolean }
        serving: { type: boolean }
        reported_at: { type: string, format: date-time, nullable: true }
        load: { type: number }
        connections: { type: integer }
        max_connections: { type: integer }
        capacity_bytes: { $ref: "#/components/schemas/Count" }
        stored_bytes: { $ref: "#/components/schemas/Count" }
        free_bytes: { $ref: "#/components/schemas/Count" }
        purges_due: { $ref: "#/components/schemas/Count" }
    PoPDetail:
      type: object
      required: [pop, coming, going, appliances, queue]
      properties:
        pop: { $ref: "#/components/schemas/PoP" }
        coming: { $ref: "#/components/schemas/Movements" }
        going: { $ref: "#/components/schemas/Movements" }
        appliances: { type: array, items: { $ref: "#/components/schemas/Appliance" } }
        queue:
          type: object
          properties: { items: { type: array, items: { $ref: "#/components/schemas/Fill" } }, page: { type: integer }, more: { type: boolean } }
    Movements:
      type: object
      properties:
        titles: { type: integer }
        bytes: { $ref: "#/components/schemas/Count" }
        largest:
          type: array
          items: { type: object, properties: { title_id: { type: string }, name: { type: string }, bytes: { $ref: "#/components/schemas/Count" } } }
    Fill:
      type: object
      required: [appliance_id, title_id, rendition_id, status]
      properties:
        pop_id: { type: string }
        appliance_id: { type: string }
        plan_number: { type: integer }
        title_id: { type: string }
        title_name: { type: string }
        episode_id: { type: string }
        kind: { type: string, enum: [video, audio, subtitle, common] }
        track: { type: string }
        bitrate_kbps: { type: integer }
        rendition_id: { type: string }
        rendition_version: { type: string }
        file_count: { type: integer }
        size_bytes: { $ref: "#/components/schemas/Count" }
        bytes_done: { $ref: "#/components/schemas/Count" }
        planned_bytes: { $ref: "#/components/schemas/Count" }
        chance_of_use: { type: number }
        score: { type: number }
        cut_off: { type: number }
        pace_bytes_per_second: { type: number }
        unpaced: { type: string, enum: [hot_fill, required, no_history] }
        fill_priority: { type: number }
        hot: { type: boolean }
        status: { type: string, enum: [pending, in_progress, failed] }
        cause: { type: string }
        scheduled_at: { $ref: "#/components/schemas/Time" }

    Upstream:
      type: object
      description: Misses and fills over the last week, in 5-minute samples. Only /v1/fleet has it
      properties:
        samples: { type: integer }
        peak_mbps: { type: number, nullable: true, description: The mean in the peak hours }
        p95_mbps: { type: number, nullable: true }
        expected:
          type: object
          nullable: true
          description: From the imported backtest. The baseline is an LRU cache with no help
          properties:
            pop_id: { type: string }
            policy: { type: string, enum: [warmed, appliance] }
            first_day: { $ref: "#/components/schemas/Day" }
            last_day: { $ref: "#/components/schemas/Day" }
            peak_start_minute: { type: integer }
            peak_end_minute: { type: integer }
            peak_mbps: { type: number }
            p95_mbps: { type: number }
            baseline_peak_mbps: { type: number }
            baseline_p95_mbps: { type: number }
    Title:
      type: object
      required: [title_id]
      properties:
        title_id: { type: string }
        name: { type: string }
        attributes: { type: object, additionalProperties: { $ref: "#/components/schemas/Names" } }
        renditions: { type: integer }
        size_bytes: { $ref: "#/components/schemas/Count" }
    Titles:
      type: object
      properties: { items: { type: array, items: { $ref: "#/components/schemas/Title" } }, page: { type: integer }, more: { type: boolean } }
    TitleDetail:
      type: object
      required: [title, days, recent, places]
      properties:
        title: { $ref: "#/components/schemas/Title" }
        purges:
          type: array
          description: Those that block any of its files, or will. Each has the fields of a Purge up to file_count
          items: { type: object }
        days:
          type: array
          description: Two weeks up to the newest plan's day
          items:
            type: object
            properties:
              day: { $ref: "#/components/schemas/Day" }
              views: { type: number, nullable: true }
              expected_views: { type: number, nullable: true }
        recent: { type: array, items: { $ref: "#/components/schemas/Bucket" } }
        places:
          type: object
          properties: { items: { type: array, items: { $ref: "#/components/schemas/Place" } }, page: { type: integer }, more: { type: boolean } }
    Place:
      type: object
      required: [pop_id]
      properties:
        pop_id: { type: string }
        appliances: { $ref: "#/components/schemas/Names" }
        held_bytes: { $ref: "#/components/schemas/Count" }
        queued_bytes: { $ref: "#/components/schemas/Count" }
        why: { type: string }
        forecast:
          type: object
          properties:
            pop_id: { type: string }
            day: { $ref: "#/components/schemas/Day" }
            plan_number: { type: integer }
            verdict: { type: string }
            expected_views: { type: number }
            score: { type: number, description: Bytes served for each byte stored }
            cut_off: { type: number }
            rank: { type: integer, description: 0 if it was not ranked }
            ranked: { type: integer }

    Release:
      type: object
      required: [title_id, release_date, state, ready, pops]
      properties:
        title_id: { type: string }
        title_name: { type: string }
        episode_id: { type: string }
        region: { type: string }
        release_date: { $ref: "#/components/schemas/Day" }
        force: { type: boolean }
        state: { $ref: "#/components/schemas/Readiness" }
        ready: { type: integer }
        pops:
          type: array
          items:
            type: object
            properties:
              pop_id: { type: string }
              state: { $ref: "#/components/schemas/Readiness" }
              held_bytes: { $ref: "#/components/schemas/Count" }
              queued_bytes: { $ref: "#/components/schemas/Count" }
              start_only: { type: boolean }
    Releases:
      type: object
      properties: { items: { type: array, items: { $ref: "#/components/schemas/Release" } }, page: { type: integer }, more: { type: boolean } }

    PurgeOrder:
      type: object
      description: With one of title_id, prefix and path
      required: [reason]
      properties:
        id: { type: string, description: Makes a repeated request the same purge }
        title_id: { type: string }
        prefix: { type: string }
        path: { type: string }
        reason: { $ref: "#/components/schemas/Reason" }
        starts_at: { $ref: "#/components/schemas/Time" }
        expires_at: { $ref: "#/components/schemas/Time" }
    Preview:
      type: object
      required: [purge, covers]
      properties:
        purge: { $ref: "#/components/schemas/PurgeOrder" }
        covers:
          type: object
          properties:
            titles: { type: integer }
            current_files: { type: integer }
            replaced_files: { type: integer }
            bytes: { $ref: "#/components/schemas/Count" }
            holders: { type: integer }
            appliances: { type: integer }
            sample_paths: { $ref: "#/components/schemas/Names" }
    Purge:
      type: object
      required: [id, reason, state, appliances, acknowledged, lagging]
      properties:
        id: { type: string }
        seq: { type: integer }
        title_id: { type: string }
        prefix: { type: string }
        path: { type: string }
        reason: { $ref: "#/components/schemas/Reason" }
        issued_by: { type: string }
        issued_at: { $ref: "#/components/schemas/Time" }
        starts_at: { $ref: "#/components/schemas/Time" }
        region: { type: string, description: "Absent for every PoP, and - for those that have no region" }
        expires_at: { $ref: "#/components/schemas/Time" }
        revoked: { type: boolean }
        file_count: { type: integer }
        state: { type: string, enum: [scheduled, waiting, acknowledged, expired, revoked] }
        appliances: { type: integer }
        acknowledged: { type: integer }
        lagging: { $ref: "#/components/schemas/Names" }
    Purges:
      type: object
      properties: { items: { type: array, items: { $ref: "#/components/schemas/Purge" } }, page: { type: integer }, more: { type: boolean } }
    PurgeDetail:
      type: object
      required: [purge, acknowledgements]
      properties:
        purge: { $ref: "#/components/schemas/Purge" }
        acknowledgements:
          type: object
          properties:
            items:
              type: array
              items: { type: object, properties: { appliance_id: { type: string }, acknowledged_at: { type: string, format: date-time, nullable: true } } }
            page: { type: integer }
            more: { type: boolean }

    Runs:
      type: object
      required: [runs]
      properties:
        runs:
          type: array
          items:
            type: object
            properties:
              run_id: { type: integer }
              pop_id: { type: string }
              day: { $ref: "#/components/schemas/Day" }
              started_at: { $ref: "#/components/schemas/Time" }
              outcome: { $ref: "#/components/schemas/Outcome" }
              plan_number: { type: integer }
              detail: { type: string }
        before: { type: integer, description: Present if older runs follow }
        plans: { type: array, items: { $ref: "#/components/schemas/Plan" } }
    Plan:
      type: object
      properties:
        pop_id: { type: string }
        plan_number: { type: integer }
        day: { $ref: "#/components/schemas/Day" }
        state: { type: string, enum: [active, staged, held, superseded, rolled_back] }
        reason: { type: string }
        policy: { type: string }
        planned_bytes: { $ref: "#/components/schemas/Count" }
        expected_hit_rate: { type: number }
        created_at: { $ref: "#/components/schemas/Time" }
        activated_at: { $ref: "#/components/schemas/Time" }
        night_number: { type: integer, description: "The nightly plan that a hot fill amends, or else its own number" }
        fallback_number: { type: integer, description: The plan that a rollback returns to }
        hot_bytes: { $ref: "#/components/schemas/Count" }
        trial: { type: string, enum: [running, passed, failed] }
    Change:
      type: object
      properties:
        pop_id: { type: string }
        outcome: { $ref: "#/components/schemas/Outcome" }
        plan_number: { type: integer }
        day: { $ref: "#/components/schemas/Day" }
        detail: { type: string }
    Audit:
      type: object
      properties:
        items:
          type: array
          items:
            type: object
            properties:
              at: { $ref: "#/components/schemas/Time" }
              actor: { type: string }
              action: { type: string }
              subject: { type: string }
              outcome: { type: string, description: "done, why it was not, or empty if that is unknown" }
        page: { type: integer }
        more: { type: boolean }

    Bucket:
      type: object
      required: [start, views, bytes]
      properties:
        start: { $ref: "#/components/schemas/Time" }
        views: { $ref: "#/components/schemas/Count" }
        bytes: { $ref: "#/components/schemas/Count" }
    Demand:
      type: object
      required: [step_seconds, buckets]
      properties:
        pop_id: { type: string }
        title_id: { type: string }
        step_seconds: { type: integer }
        buckets: { type: array, items: { $ref: "#/components/schemas/Bucket" } }
